package fstree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"github.com/seinit/seinit/internal/format/litter"
)

// Export writes the tree into a new host folder, with no owners or labels, and
// with modes that let its user read and remove it.
func (t Tree) Export(dir string) error { return t.ExportLinked(dir, "") }

// Fixed returns the tree's FixedFiles, each under a name that tells its content.
func (t Tree) Fixed() Tree {
	files := New()
	for _, n := range t {
		if name := n.fixedName(); name != "" {
			files[name] = n
		}
	}
	return files
}

func (n *Node) fixedName() string {
	if n.content == nil || !n.content.fixed {
		return ""
	}
	return fmt.Sprintf("/%.16x-%o", n.content.sum, n.Mode&0o111)
}

// ExportLinked is Export with hard links into fixed, a folder that holds an export of t.Fixed().
func (t Tree) ExportLinked(dir, fixed string) error {
	written := map[*content]string{}
	for _, name := range t.Paths() {
		n, file := t[name], filepath.Join(dir, name)
		if stored := n.fixedName(); stored != "" && fixed != "" {
			written[n.content] = fixed + stored
		}
		// Copies share a file, where the host's file system can do that.
		if n.content != nil && written[n.content] != "" && os.Link(written[n.content], file) == nil {
			continue
		}
		if err := n.export(file); err != nil {
			return err
		}
		written[n.content] = file
	}
	return nil
}

func (n *Node) export(name string) error {
	switch n.Type() {
	case syscall.S_IFDIR:
		return os.Mkdir(name, 0o755)
	case syscall.S_IFLNK:
		return os.Symlink(string(n.Data), name)
	}
	f, err := os.OpenFile(name, os.O_CREATE|os.O_EXCL|os.O_WRONLY, fs.FileMode(0o644|n.Mode&0o111))
	if err != nil {
		return err
	}
	return errors.Join(n.copyTo(f), f.Close())
}

// ReadAll returns the tree of fsys, less what skip names. An error is an *fs.PathError.
func ReadAll(fsys fs.FS, hostDir string, skip func(name string) bool) (Tree, error) {
	t := New()
	return t, fs.WalkDir(fsys, ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
		case !skip(name):
			t["/"+name], err = Read(fsys, hostDir, name)
		case d.IsDir():
			return fs.SkipDir
		}
		return err
	})
}

// Read returns the node for a file of fsys. Only the executable bit of its mode
// is kept, since the rest depends on the umask of whoever checked it out.
// hostDir, if not empty, is the folder behind fsys: large files are left there.
func Read(fsys fs.FS, hostDir, name string) (*Node, error) {
	info, err := fs.Lstat(fsys, name)
	if err != nil {
		return nil, err
	}
	switch info.Mode().Type() {
	case fs.ModeDir:
		return Dir(0o755), nil
	case fs.ModeSymlink:
		target, err := fs.ReadLink(fsys, name)
		return Symlink(target), err
	case 0:
	default:
		return nil, &fs.PathError{Op: "read", Path: name, Err: errors.New("not a file, a folder or a symlink")}
	}
	perm := uint32(0o644)
	if info.Mode()&0o100 != 0 {
		perm = 0o755
	}
	if hostDir != "" && info.Size() > 1<<20 {
		return HostFile(perm, filepath.Join(hostDir, name)), nil
	}
	data, err := fs.ReadFile(fsys, name)
	return File(perm, data), err
}

// ReadFolder returns a user's folder, less its litter. Each node's origin is its path below shown.
func ReadFolder(fsys fs.FS, hostDir, shown string) (Tree, error) {
	files, err := ReadAll(fsys, hostDir, func(name string) bool { return litter.Is(path.Base(name)) })
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("%s: %w", filepath.Join(shown, pathErr.Path), pathErr.Err)
	}
	for name, n := range files {
		n.Origin = filepath.Join(shown, name)
	}
	return files, err
}
