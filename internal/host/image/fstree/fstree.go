// Package fstree describes a file system in memory, with the owners, modes and
// labels that an ordinary user could not give to real files.
package fstree

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
)

// A Node is a file, a folder or a symlink.
type Node struct {
	// Mode is st_mode: the type, and the permissions.
	Mode     uint32
	UID, GID uint32
	// Label is the SELinux context, if any.
	Label string
	// Capabilities is the mask of a program's file capabilities.
	Capabilities uint64
	// Data is a file's content or a symlink's target.
	Data []byte
	// Source, if set, is the host file that has the content.
	Source string
	// Origin says in messages where the node came from.
	Origin string

	content *content // shared with copies
}

// content is what is known of a node's bytes.
type content struct {
	sum []byte
	// hashed is the Source as it was before sum was taken.
	hashed fs.FileInfo
	fixed  bool // it is a FixedFile's
}

// Dir returns a folder that belongs to root.
func Dir(perm uint32) *Node { return &Node{Mode: syscall.S_IFDIR | perm} }

// File returns a file that belongs to root.
func File(perm uint32, data []byte) *Node { return &Node{Mode: syscall.S_IFREG | perm, Data: data} }

// HostFile returns a file that belongs to root, with the content of a host file.
func HostFile(perm uint32, source string) *Node {
	return &Node{Mode: syscall.S_IFREG | perm, Source: source}
}

// FixedFile is HostFile for one that never changes, and that id tells from all others. It need not be hashed.
func FixedFile(perm uint32, source, id string) *Node {
	sum := sha256.Sum256([]byte(id))
	return &Node{Mode: syscall.S_IFREG | perm, Source: source, content: &content{sum: sum[:], fixed: true}}
}

// Symlink returns a symlink that belongs to root.
func Symlink(target string) *Node { return &Node{Mode: syscall.S_IFLNK | 0o777, Data: []byte(target)} }

// Copy returns a node with the same content, whose owner and label may differ.
func (n *Node) Copy() *Node {
	n.content = cmp.Or(n.content, new(content))
	return new(*n)
}

// With returns a node like n, with other content.
func (n *Node) With(data []byte) *Node {
	other := *n
	other.Data, other.Source, other.content = data, "", nil
	return &other
}

// Type returns syscall.S_IFREG, S_IFDIR or S_IFLNK.
func (n *Node) Type() uint32 { return n.Mode & syscall.S_IFMT }

// Open returns the node's content.
func (n *Node) Open() (io.ReadCloser, error) {
	if n.Source != "" {
		return os.Open(n.Source)
	}
	return io.NopCloser(bytes.NewReader(n.Data)), nil
}

// Bytes returns the node's content.
func (n *Node) Bytes() ([]byte, error) {
	if n.Source != "" {
		return os.ReadFile(n.Source)
	}
	return n.Data, nil
}

// Size returns the length of the node's content.
func (n *Node) Size() (int64, error) {
	if n.Source == "" {
		return int64(len(n.Data)), nil
	}
	info, err := os.Stat(n.Source)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (n *Node) copyTo(w io.Writer) error {
	r, err := n.Open()
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.Copy(w, r)
	return err
}

// Sum returns the SHA-256 of the node's content, which must not change afterwards.
func (n *Node) Sum() ([]byte, error) {
	n.content = cmp.Or(n.content, new(content))
	if n.content.sum == nil {
		n.content.hashed, _ = os.Stat(n.Source) // nil if there is no Source
		hash := sha256.New()
		if err := n.copyTo(hash); err != nil {
			return nil, err
		}
		n.content.sum = hash.Sum(nil)
	}
	return n.content.sum, nil
}

// A Tree maps clean absolute paths to nodes. Every node's folder is in it too.
type Tree map[string]*Node

// A Set is the files of an image.
type Set struct {
	// Root has the device's files, all partitions together.
	Root, Ramdisk Tree
	// Extras go on the disk, or to QEMU, outside those.
	Extras Tree
}

// All returns the three trees.
func (s Set) All() []Tree { return []Tree{s.Root, s.Ramdisk, s.Extras} }

// New returns a tree with only its root.
func New() Tree { return Tree{"/": Dir(0o755)} }

// Paths returns every path, sorted, so that a folder comes before its content.
func (t Tree) Paths() []string { return slices.Sorted(maps.Keys(t)) }

// Resolve follows the symlinks in name. What does not exist is kept as it is.
func (t Tree) Resolve(name string) (string, error) {
	done, links := "/", 0
	for rest := name; rest != ""; {
		var elem string
		elem, rest, _ = strings.Cut(rest, "/")
		next := path.Join(done, elem)
		n := t[next]
		if n == nil || n.Type() != syscall.S_IFLNK {
			done = next
			continue
		}
		if links++; links > 40 {
			return "", fmt.Errorf("%s: %w", name, syscall.ELOOP)
		}
		rest = string(n.Data) + "/" + rest
		if path.IsAbs(rest) {
			done = "/"
		}
	}
	return done, nil
}

// Add puts n at name, making its folders and following symlinks on the way to
// them, and returns where it went. It replaces what was there, but for a folder:
// that is left as it is if n is one too, and is an error otherwise.
func (t Tree) Add(name string, n *Node) (string, error) {
	name = path.Clean("/" + name)
	last := path.Base(name)
	if n.Type() == syscall.S_IFDIR {
		last = "" // a folder merges with the one that a symlink leads to
	} else {
		name = path.Dir(name)
	}
	dir, err := t.Resolve(name)
	if err != nil {
		return "", err
	}
	name = path.Join(dir, last)
	if old := t[name]; old != nil && old.Type() == syscall.S_IFDIR {
		if n.Type() != syscall.S_IFDIR {
			return "", fmt.Errorf("%s is a folder in the image", name)
		}
		return name, nil
	}
	for dir := path.Dir(name); dir != "/"; dir = path.Dir(dir) {
		if t[dir] == nil {
			t[dir] = Dir(0o755)
		} else if t[dir].Type() != syscall.S_IFDIR {
			return "", fmt.Errorf("%s is not a folder in the image", dir)
		}
	}
	t[name] = n
	return name, nil
}

// Put is Add for a caller that need not know where n went.
func (t Tree) Put(name string, n *Node) error {
	_, err := t.Add(name, n)
	return err
}

// PutAll puts each node of more, which need not have their folders.
func (t Tree) PutAll(more Tree) (err error) {
	for _, name := range more.Paths() {
		err = errors.Join(err, t.Put(name, more[name]))
	}
	return err
}

// Lookup returns the node that name leads to, or nil.
func (t Tree) Lookup(name string) *Node {
	name, _ = t.Resolve(name) // a loop leads nowhere
	return t[name]
}

// Remove removes name and all below it, and reports whether it was there.
func (t Tree) Remove(name string) bool {
	name = path.Clean("/" + name)
	dir, err := t.Resolve(path.Dir(name))
	name = path.Join(dir, path.Base(name))
	if err != nil || name == "/" || t[name] == nil {
		return false
	}
	t.Cut(name)
	delete(t, name)
	return true
}

// Without returns a tree with the same nodes, less those at or below some names.
func (t Tree) Without(names ...string) Tree {
	rest := maps.Clone(t)
	for _, name := range names {
		rest.Remove(name)
	}
	return rest
}

// Cut moves what is below dir into a tree of its own, and leaves dir behind
// as a mount point.
func (t Tree) Cut(dir string) Tree {
	sub := New()
	if n := t[dir]; n != nil {
		sub["/"] = n
	}
	prefix := strings.TrimSuffix(dir, "/") + "/"
	for name, n := range t {
		if rest, ok := strings.CutPrefix(name, prefix); ok && rest != "" {
			sub["/"+rest] = n
			delete(t, name)
		}
	}
	return sub
}

// Digest returns a hash of everything that the tree would put on a disk.
func (t Tree) Digest() (string, error) {
	h := sha256.New()
	for _, name := range t.Paths() {
		n := t[name]
		sum, err := n.Sum()
		if err != nil {
			return "", err
		}
		fmt.Fprintf(h, "%q %o %d %d %q %x %x\n", name, n.Mode, n.UID, n.GID, n.Label, n.Capabilities, sum)
	}
	return hex.EncodeToString(h.Sum(nil)), nil
}

// Unchanged returns an error if a host file has changed since it was hashed.
// What was made from it must not then be kept under that hash.
func (t Tree) Unchanged() error {
	for _, n := range t {
		if n.content == nil || n.content.hashed == nil {
			continue
		}
		was := n.content.hashed
		if now, err := os.Stat(n.Source); err != nil || !os.SameFile(now, was) || now.Size() != was.Size() || !now.ModTime().Equal(was.ModTime()) {
			return fmt.Errorf("%s changed during the build; build again", n.Source)
		}
	}
	return nil
}
