// Package tree finds files by their device path in an Android tree, be it the
// running system or a folder on a host.
package tree

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// Root is an Android tree. The zero Root is the running system.
type Root struct {
	dir      string
	unpacked bool // one folder per partition, the root file system in system/
}

// Device returns the running system.
func Device() Root { return Root{} }

// Open returns the tree in dir, laid out as on a device or as unpacked from
// firmware (system/system/...). It need not be complete.
func Open(dir string) (Root, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return Root{}, err
	}
	if !info.IsDir() {
		return Root{}, fmt.Errorf("%s: not a folder", dir)
	}
	if dir = filepath.Clean(dir); dir == "/" {
		return Device(), nil
	}
	return Root{dir: dir, unpacked: isDir(filepath.Join(dir, "system/system"))}, nil
}

// Dir returns the folder that holds the tree.
func (r Root) Dir() string { return cmp.Or(r.dir, "/") }

// Path returns the name under which the file at a device path can be opened.
// Symlinks are followed within the tree, and never lead out of it.
func (r Root) Path(name string) string {
	if r.dir == "" {
		return name
	}
	return r.locate(r.Resolve(name))
}

// LinkPath is Path without following a symlink in the last element.
func (r Root) LinkPath(name string) string {
	if r.dir == "" {
		return name
	}
	dir, base := path.Split(path.Clean("/" + name))
	return r.locate(path.Join(r.Resolve(dir), base))
}

// Resolve returns the device path that name leads to once symlinks are
// followed. Elements that do not exist are kept as they are.
func (r Root) Resolve(name string) string {
	const maxLinks = 40
	done, rest := "/", name
	for links := 0; rest != ""; {
		var elem string
		elem, rest, _ = strings.Cut(rest, "/")
		next := path.Join(done, elem)
		target, ok := r.Readlink(next)
		switch {
		case !ok:
			done = next
		case links == maxLinks:
			// A name below a file cannot be opened, as a loop cannot.
			return next + ".symlink-loop/" + rest
		default:
			links++
			rest = target + "/" + rest
			if path.IsAbs(target) {
				done = "/"
			}
		}
	}
	return done
}

// Readlink returns the target of the symlink at a device path whose folder is
// already resolved. Unpacked firmware often stores a symlink as a small file
// that holds only the target; such a file counts as one.
func (r Root) Readlink(name string) (target string, ok bool) {
	file := r.locate(name)
	info, err := os.Lstat(file)
	switch {
	case err != nil || name == "/":
		return "", false
	case info.Mode()&fs.ModeSymlink != 0:
		target, err = os.Readlink(file)
		return target, err == nil
	case !r.unpacked || !info.Mode().IsRegular() || info.Size() == 0 || info.Size() > 255:
		return "", false
	}
	data, err := os.ReadFile(file)
	target = string(data)
	if err != nil || strings.ContainsFunc(target, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return "", false
	}
	if !path.IsAbs(target) {
		_, err = os.Lstat(r.locate(path.Join(path.Dir(name), target)))
	}
	return target, err == nil
}

// locate maps a clean device path to the host, following no symlink.
func (r Root) locate(name string) string {
	if r.dir == "" {
		return name
	}
	top, rest, _ := strings.Cut(strings.TrimPrefix(name, "/"), "/")
	rootfs := r.dir
	if r.unpacked {
		rootfs = filepath.Join(r.dir, "system")
	}
	switch top {
	case "vendor", "product", "system_ext", "odm", "vendor_dlkm", "odm_dlkm", "system_dlkm":
		// A partition is a folder of its own, or lives in its parent partition.
		for _, dir := range []string{
			filepath.Join(r.dir, top), filepath.Join(r.dir, "vendor", top), filepath.Join(rootfs, "system", top),
		} {
			if isDir(dir) && r.holds(dir) {
				return filepath.Join(dir, rest)
			}
		}
	}
	return filepath.Join(rootfs, name)
}

// holds reports whether dir is reached from the tree's folder by no symlink.
func (r Root) holds(dir string) bool {
	for dir = filepath.Dir(dir); dir != r.dir; dir = filepath.Dir(dir) {
		if !isDir(dir) {
			return false
		}
	}
	return true
}

func isDir(name string) bool {
	info, err := os.Lstat(name)
	return err == nil && info.IsDir()
}

// Exists reports whether there is a file or folder at a device path.
func (r Root) Exists(name string) bool {
	_, err := os.Stat(r.Path(name))
	return err == nil
}

// ReadText reads and decodes the text file at a device path. Messages about it
// should name the file as Path does.
func (r Root) ReadText(name string) (string, error) {
	return source.ReadFile(r.Path(name))
}

// ReadDir lists the folder at a device path, sorted by name.
func (r Root) ReadDir(name string) ([]fs.DirEntry, error) {
	return os.ReadDir(r.Path(name))
}
