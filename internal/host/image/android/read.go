// Package android turns an unpacked Android tree into one root file system
// that boots on an emulated board, without the device's partitions or hardware.
package android

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/tree"
)

// partitions are the folders that firmware may hold apart from the root.
var partitions = []string{"vendor", "product", "system_ext", "odm", "vendor_dlkm", "odm_dlkm", "system_dlkm"}

// frameworkFolders are those of a partition that only the Java framework reads.
// They are most of a firmware's size.
var frameworkFolders = []string{"app", "priv-app", "framework", "fonts", "media", "overlay"}

// Read returns the files of the tree in dir by their device paths, with every
// partition in its place below one root.
func Read(dir string) (fstree.Tree, error) {
	root, err := tree.Open(dir)
	if err != nil {
		return nil, err
	}
	if root == tree.Device() {
		return nil, errors.New("/ is this machine, not an unpacked Android tree")
	}
	if !root.Exists("/system") && !root.Exists("/init.rc") {
		return nil, fmt.Errorf("%s is not an Android tree: it has neither system/ nor init.rc", dir)
	}
	r := reader{root, fstree.New()}
	if err := r.folder("/"); err != nil {
		return nil, err
	}
	for _, name := range partitions {
		if err := r.partition("/" + name); err != nil {
			return nil, err
		}
	}
	return r.files, nil
}

type reader struct {
	root  tree.Root
	files fstree.Tree
}

// partition adds the partition that is mounted on name, or a link to it if it
// lives inside another.
func (r reader) partition(name string) error {
	if !r.root.Exists(name) {
		return nil
	}
	for _, parent := range []string{"/system", "/vendor"} {
		inside := parent + name
		if n := r.files[inside]; n != nil && n.Type() == syscall.S_IFDIR && r.root.Path(inside) == r.root.Path(name) {
			r.files[name] = fstree.Symlink(inside)
			return nil
		}
	}
	return r.add(name)
}

func (r reader) folder(dir string) error {
	entries, err := r.root.ReadDir(dir)
	if err != nil {
		return err
	}
	ofPartition := dir == "/system" || slices.Contains(partitions, dir[1:])
	for _, e := range entries {
		switch name := e.Name(); {
		case name == ".git":
		case dir == "/" && slices.Contains(partitions, name):
		case ofPartition && e.IsDir() && slices.Contains(frameworkFolders, name):
		default:
			if err := r.add(path.Join(dir, name)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r reader) add(name string) error {
	file := r.root.LinkPath(name)
	info, err := os.Lstat(file)
	if err != nil {
		return err
	}
	var n *fstree.Node
	switch target, isLink := r.root.Readlink(name); {
	case isLink:
		n = fstree.Symlink(target)
	case info.IsDir():
		r.files[name] = fstree.Dir(0o755)
		return r.folder(name)
	case !info.Mode().IsRegular():
		return nil // a device node or the like, from a tree that was unpacked as root
	case name == "/init" || strings.HasPrefix(name, "/sbin/") || fstree.IsProgram(name):
		n = fstree.Program(fstree.HostFile(0, file))
	default:
		n = fstree.HostFile(0o644, file)
	}
	if n.Source != "" {
		if n.Source, err = filepath.Abs(file); err != nil {
			return err
		}
	}
	n.Origin = file
	r.files[name] = n
	return nil
}
