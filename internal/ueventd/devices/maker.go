package devices

import (
	"errors"
	"fmt"
	"os"
	"path"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// Maker makes nodes, links and their folders. Each has its owner, mode and label
// from the moment that it exists. The process's umask must be 0. The zero Maker,
// which sets no labels and no owners but root, is for the first stage.
type Maker struct {
	labels   *label.Contexts // nil if SELinux is off
	fscreate int             // this thread's attr/fscreate, kept open to save two calls a node
	current  string          // what was last written there
	// lateUser says that the policy does not allow setuid, as before Android 11.
	// A node is then root's for a moment, with its final group and mode.
	lateUser bool
}

// NewMaker returns a Maker for the calling goroutine alone, which it pins for
// good: the label and owner of new files are attributes of a thread.
func NewMaker(labels *label.Contexts, profile release.Profile) (*Maker, error) {
	runtime.LockOSThread()
	m := &Maker{labels: labels, lateUser: !profile.Has(release.UeventdSetsUser)}
	if labels == nil {
		return m, nil
	}
	const name = "/proc/thread-self/attr/fscreate"
	var err error
	if m.fscreate, err = unix.Open(name, unix.O_WRONLY|unix.O_CLOEXEC, 0); err != nil {
		return nil, &os.PathError{Op: "open", Path: name, Err: err}
	}
	return m, nil
}

// SetLabels replaces the rules of a Maker that has some.
func (m *Maker) SetLabels(labels *label.Contexts) { m.labels = labels }

// Close ends the use of a Maker. The goroutine stays pinned, so that its thread ends with it.
func (m *Maker) Close() {
	if m.labels != nil {
		_ = unix.Close(m.fscreate)
	}
}

// ResetLabel leaves the label of the thread's next files to the policy again.
func (m *Maker) ResetLabel() error { return m.createAs("") }

func (m *Maker) createAs(context string) error {
	if context == m.current {
		return nil
	}
	if _, err := unix.Write(m.fscreate, []byte(context)); errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("the policy does not define its label %s", context)
	} else if err != nil {
		return fmt.Errorf("choose the label %s: %w", context, err)
	}
	m.current = context
	return nil
}

// create runs the system call that makes a file, first making its folder if need be.
func (m *Maker) create(name, context string, call func() error) error {
	for tried := false; ; tried = true {
		if err := m.createAs(context); err != nil {
			return err
		}
		err := call()
		if tried || !errors.Is(err, unix.ENOENT) {
			return err
		}
		dir := path.Dir(name)
		err = m.labelled(dir, label.Dir, func(context string) error {
			return m.create(dir, context, func() error { return unix.Mkdir(dir, 0o755) })
		})
		if err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("folder %s: %w", dir, err)
		}
	}
}

// labelled calls use with the context for a file, which is "" if it has none.
func (m *Maker) labelled(name string, t label.Type, use func(context string) error) error {
	if m.labels == nil {
		return use("")
	}
	context, err := m.labels.Find(name, t)
	if err != nil {
		return err
	}
	return use(context)
}

func (n Node) kind() (uint32, label.Type) {
	if n.Block {
		return unix.S_IFBLK, label.Block
	}
	return unix.S_IFCHR, label.Char
}

func (n Node) is(st *unix.Stat_t) bool {
	format, _ := n.kind()
	return st.Mode&unix.S_IFMT == format && uint64(st.Rdev) == unix.Mkdev(n.Major, n.Minor)
}

func (l Link) exists() bool {
	target, _ := os.Readlink(l.Path)
	return target == l.Target
}

// exists reports whether the node is there, whatever its owner, mode and label.
func (n Node) exists() bool {
	var st unix.Stat_t
	return unix.Lstat(n.Path, &st) == nil && n.is(&st)
}

// Node makes a node, or corrects the one that is there. It leaves its links to Link.
func (m *Maker) Node(n Node) error {
	format, t := n.kind()
	context := ""
	if m.labels != nil {
		var err error
		if context, err = m.labels.FindBest(n.Path, n.Names()[1:], t); err != nil {
			return fmt.Errorf("%s not made: %w", n.Path, err)
		} else if context == "" {
			return fmt.Errorf("%s not made: file_contexts gives it no label", n.Path)
		}
	}
	mknod := func() error {
		call := func() error { return unix.Mknod(n.Path, format|n.Mode, int(unix.Mkdev(n.Major, n.Minor))) }
		if !m.lateUser || n.UID == 0 {
			return asOwner(n.UID, n.GID, call)
		}
		if err := asOwner(0, n.GID, call); err != nil {
			return err
		}
		return unix.Lchown(n.Path, int(n.UID), -1)
	}
	err := m.create(n.Path, context, mknod)
	if errors.Is(err, unix.EEXIST) {
		err = correct(n, context, mknod)
	}
	if err != nil {
		return fmt.Errorf("make %s: %w", n.Path, err)
	}
	return nil
}

// correct mends a node in place where it can, since someone may be about to open it.
func correct(n Node, context string, mknod func() error) error {
	var st unix.Stat_t
	if err := unix.Lstat(n.Path, &st); err != nil {
		return err
	}
	if !isNode(&st) {
		return errors.New("something else has that name")
	}
	mislabelled := false
	if context != "" {
		current, err := selinux.FileLabel(n.Path)
		mislabelled = err != nil || current != context
	}
	// Android's policy lets ueventd relabel block devices only.
	if !n.is(&st) || mislabelled && !n.Block {
		if err := unix.Unlink(n.Path); err != nil {
			return err
		}
		return mknod()
	}
	if mislabelled {
		if err := selinux.SetFileLabel(n.Path, context); err != nil {
			return err
		}
	}
	mode := st.Mode & 0o7777
	if st.Uid != n.UID || st.Gid != n.GID {
		// In between, neither owner may have what only the other should.
		mode &= n.Mode & 0o777
		if err := unix.Chmod(n.Path, mode); err != nil {
			return err
		}
		if err := unix.Lchown(n.Path, int(n.UID), int(n.GID)); err != nil {
			return err
		}
	}
	if mode != n.Mode {
		return unix.Chmod(n.Path, n.Mode)
	}
	return nil
}

func isNode(st *unix.Stat_t) bool {
	return st.Mode&unix.S_IFMT == unix.S_IFCHR || st.Mode&unix.S_IFMT == unix.S_IFBLK
}

// asOwner runs call with the thread's file system ids changed. Android makes a
// node first and changes its user afterwards, and its policy forbids the other
// way to hide that moment, renaming a finished node into place.
func asOwner(uid, gid uint32, call func() error) error {
	if gid != 0 {
		defer setfsid(unix.SetfsgidRetGid, 0)
		if !setfsid(unix.SetfsgidRetGid, gid) {
			return errors.New("cannot take on its group: the policy must allow the capability setgid")
		}
	}
	if uid != 0 {
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var caps [2]unix.CapUserData
		if err := unix.Capget(&header, &caps[0]); err != nil {
			return os.NewSyscallError("capget", err)
		}
		defer setfsid(unix.SetfsuidRetUid, 0)
		if !setfsid(unix.SetfsuidRetUid, uid) {
			return errors.New("cannot take on its user: the policy must allow the capability setuid")
		}
		// Leaving uid 0 has switched off CAP_MKNOD and CAP_DAC_OVERRIDE.
		if err := unix.Capset(&header, &caps[0]); err != nil {
			return os.NewSyscallError("capset", err)
		}
	}
	return call()
}

// setfsid calls twice: these system calls report no failure, only the previous id.
func setfsid(set func(int) (int, error), id uint32) bool {
	_, _ = set(int(id))
	if id == 0 {
		return true // the real id, which needs no right
	}
	now, _ := set(-1)
	return uint32(now) == id
}

// Link makes a symlink. One that leads to another device is an error: the first keeps the name.
func (m *Maker) Link(l Link) error {
	symlink := func() error { return unix.Symlink(l.Target, l.Path) }
	err := m.labelled(l.Path, label.Symlink, func(context string) error { return m.create(l.Path, context, symlink) })
	if errors.Is(err, unix.EEXIST) {
		switch target, readErr := os.Readlink(l.Path); {
		case target == l.Target:
			return nil
		case readErr != nil:
		case !errors.Is(unix.Access(l.Path, unix.F_OK), unix.ENOENT):
			err = fmt.Errorf("it already leads to %s", target)
		default:
			if err = unix.Unlink(l.Path); err == nil {
				err = symlink()
			}
		}
	}
	if err != nil {
		return fmt.Errorf("link %s to %s: %w", l.Path, l.Target, err)
	}
	return nil
}

// RemoveNode deletes a node. It spares anything else of that name, such as the
// symlink with which an rc file has replaced it.
func (*Maker) RemoveNode(n Node) error {
	if !n.exists() {
		return nil
	}
	return unlink(n.Path)
}

// RemoveLink deletes a symlink, unless it leads to another device.
func (*Maker) RemoveLink(l Link) error {
	if !l.exists() {
		return nil
	}
	return unlink(l.Path)
}

func unlink(name string) error {
	if err := unix.Unlink(name); err != nil && !errors.Is(err, unix.ENOENT) {
		return &os.PathError{Op: "remove", Path: name, Err: err}
	}
	return nil
}

// Relabel applies new rules to a node, its links and their folders. It does so in
// place, so that the new labels also bind those who have the node open.
func (m *Maker) Relabel(n Node) error {
	if m.labels == nil || !n.exists() {
		return nil
	}
	_, t := n.kind()
	context, err := m.labels.FindBest(n.Path, n.Names()[1:], t)
	errs := []error{err, m.relabel(n.Path, context)}
	for _, l := range n.Links {
		if l.exists() {
			errs = append(errs, m.labelled(l.Path, label.Symlink, func(context string) error { return m.relabel(l.Path, context) }))
		}
	}
	return errors.Join(errs...)
}

// relabel goes on to the file's folders below /dev.
func (m *Maker) relabel(name, context string) (err error) {
	if current, _ := selinux.FileLabel(name); context != "" && current != context {
		err = selinux.SetFileLabel(name, context)
	}
	if dir := path.Dir(name); strings.HasPrefix(dir, "/dev/") {
		err = errors.Join(err, m.labelled(dir, label.Dir, func(context string) error { return m.relabel(dir, context) }))
	}
	return err
}
