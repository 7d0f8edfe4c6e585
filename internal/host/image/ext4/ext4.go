// Package ext4 turns a tree into an ext4 image with its owners, modes and
// labels. It drives mke2fs and debugfs, needs no root, and gives the same
// bytes for the same tree.
package ext4

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/rootfs"
)

const (
	blockSize = 4096
	mib       = 1 << 20
	// Time is that of every file, in seconds: 2009-01-01, as in Android's images.
	Time = 1230768000
)

// Options describes a file system.
type Options struct {
	// Name is the volume label.
	Name string
	UUID string
	// Size is in bytes. With 0 it is the fewest MiB that hold the tree.
	Size int64
	// Writable adds a journal, and inodes in proportion to the size.
	Writable bool
}

// Write creates the image in file.
func Write(ctx context.Context, file string, tree fstree.Tree, opts Options) error {
	file, err := filepath.Abs(file)
	if err != nil {
		return err
	}
	need, err := spaceFor(tree, opts.Writable)
	if err != nil {
		return err
	}
	if opts.Size == 0 {
		opts.Size = need
	} else if opts.Size < need {
		return fmt.Errorf("the files need %d MiB, but the partition has %d", need/mib, opts.Size/mib)
	}
	// The tools run here on plain names, as they read "?" in a path as options.
	work, err := os.MkdirTemp(filepath.Dir(file), "ext4-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	if err := format(ctx, work, len(tree), opts); err != nil {
		return err
	}
	if err := populate(ctx, work, tree); err != nil {
		return err
	}
	return os.Rename(filepath.Join(work, "image"), file)
}

func spaceFor(tree fstree.Tree, journal bool) (int64, error) {
	var total int64
	for name, n := range tree {
		size, err := n.Size()
		if err != nil {
			return 0, err
		}
		if n.Type() == syscall.S_IFDIR || len(n.Label) > 48 || n.Capabilities != 0 {
			size += blockSize // the folder's first block, or attributes too long for the inode
		}
		total += roundUp(size, blockSize) + 512 + int64(len(path.Base(name)))
	}
	total += total/50 + mib/2
	if journal {
		total += total/8 + 8*mib
	}
	return roundUp(total, mib), nil
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

func run(ctx context.Context, work, program string, args ...string) (stderr string, err error) {
	cmd := hosttool.Command(ctx, program, args...)
	cmd.Dir = work
	cmd.Env = []string{"LC_ALL=C", "MKE2FS_CONFIG=mke2fs.conf", "E2FSPROGS_FAKE_TIME=" + strconv.Itoa(Time)}
	_, stderr, err = hosttool.Output(ctx, cmd)
	return stderr, err
}

func format(ctx context.Context, work string, files int, opts Options) error {
	// The host's own configuration would make the result differ between hosts.
	config, err := rootfs.FS.ReadFile("base/system/etc/mke2fs.conf")
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(work, "mke2fs.conf"), config, 0o644); err != nil {
		return err
	}
	inodes := int64(files) + 32
	// Nothing is discarded or zeroed lazily: whether that works depends on the
	// host's file system, and is recorded in the image.
	args := []string{
		"-q", "-F", "-t", "ext4", "-L", opts.Name, "-U", opts.UUID,
		"-E", "root_owner=0:0,nodiscard,lazy_itable_init=0,lazy_journal_init=1,hash_seed=" + opts.UUID,
	}
	if opts.Writable {
		inodes += opts.Size / 16384
	} else {
		args = append(args, "-O", "^has_journal", "-m", "0")
	}
	args = append(args, "-N", strconv.FormatInt(inodes, 10), "image", strconv.FormatInt(opts.Size>>10, 10)+"k")
	_, err = run(ctx, work, "mke2fs", args...)
	return err
}

func populate(ctx context.Context, work string, tree fstree.Tree) error {
	s := script{work: work, values: map[string]string{}}
	for _, name := range tree.Paths() {
		if err := s.add(name, tree[name]); err != nil {
			return fmt.Errorf("%q: %w", name, err)
		}
	}
	// How much was written depends on the host; nothing else in the image does.
	s.text.WriteString("ssv kbytes_written 0\n")
	if err := os.WriteFile(filepath.Join(work, "script"), []byte(s.text.String()), 0o644); err != nil {
		return err
	}
	stderr, err := run(ctx, work, "debugfs", "-w", "-f", "script", "image")
	if err != nil {
		return err
	}
	// debugfs exits with 0 whatever happens. Its first line is its version.
	if _, failures, _ := strings.Cut(stderr, "\n"); strings.TrimSpace(failures) != "" {
		return fmt.Errorf("debugfs: %.1000s", failures)
	}
	return nil
}

// A script is debugfs commands, with the files that they read.
type script struct {
	work   string
	text   strings.Builder
	files  int
	values map[string]string // attribute values, to the files that hold them
}

func quote(s string) string { return `"` + strings.ReplaceAll(s, `"`, `""`) + `"` }

func (s *script) add(name string, n *fstree.Node) error {
	// debugfs reads a command as one line of at most 8 KiB.
	words := name
	if n.Type() == syscall.S_IFLNK {
		words += string(n.Data)
	}
	if strings.ContainsAny(words, "\r\n") || len(words) > 4000 {
		return fmt.Errorf("a name with a line break, or of over 4000 bytes, cannot be put in an image")
	}
	// The "./" keeps a name such as "<2>" or "-x" from meaning something else.
	self := quote("./" + path.Base(name))
	fmt.Fprintf(&s.text, "cd %s\n", quote(path.Dir(name)))
	switch {
	case name == "/":
		self = "/"
	case name == "/lost+found": // mke2fs has made it
	case n.Type() == syscall.S_IFDIR:
		fmt.Fprintf(&s.text, "mkdir %s\n", self)
	case n.Type() == syscall.S_IFLNK:
		fmt.Fprintf(&s.text, "symlink %s %s\n", self, quote(string(n.Data)))
	default:
		file, err := s.stash(n)
		if err != nil {
			return err
		}
		fmt.Fprintf(&s.text, "write %s %s\n", file, quote(path.Base(name)))
	}
	fmt.Fprintf(&s.text, "sif %s mode 0%o\n", self, n.Mode)
	if n.UID != 0 || n.GID != 0 {
		fmt.Fprintf(&s.text, "sif %[1]s uid %[2]d\nsif %[1]s gid %[3]d\n", self, n.UID, n.GID)
	}
	if n.Label != "" {
		if err := s.setAttribute(self, "security.selinux", n.Label+"\x00"); err != nil {
			return err
		}
	}
	if n.Capabilities != 0 {
		return s.setAttribute(self, "security.capability", CapabilityValue(n.Capabilities))
	}
	return nil
}

// CapabilityValue encodes struct vfs_cap_data: revision 2, effective at once.
func CapabilityValue(mask uint64) string {
	var value []byte
	for _, word := range []uint32{0x02000001, uint32(mask), 0, uint32(mask >> 32), 0} {
		value = binary.LittleEndian.AppendUint32(value, word)
	}
	return string(value)
}

func (s *script) setAttribute(file, name, value string) error {
	if s.values[value] == "" {
		stashed, err := s.stash(fstree.File(0, []byte(value)))
		if err != nil {
			return err
		}
		s.values[value] = stashed
	}
	fmt.Fprintf(&s.text, "ea_set -f %s %s %s\n", s.values[value], file, name)
	return nil
}

// stash gives a node's content a plain name in the working folder.
func (s *script) stash(n *fstree.Node) (string, error) {
	s.files++
	name := strconv.Itoa(s.files)
	if n.Source == "" {
		return name, os.WriteFile(filepath.Join(s.work, name), n.Data, 0o644)
	}
	source, err := filepath.Abs(n.Source)
	if err != nil {
		return "", err
	}
	return name, os.Symlink(source, filepath.Join(s.work, name))
}
