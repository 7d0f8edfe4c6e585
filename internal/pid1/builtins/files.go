package builtins

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/launch"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

var errSymlink = errors.New("it is a symlink, which init does not follow")

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, unix.ELOOP) {
		err = errSymlink
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// creating calls f, and what f creates has the label of name from the start.
func (l *Local) creating(name string, t label.Type, f func() error) (err error) {
	// With whole packages /var is a link, as is /var/run, and file_contexts has the paths that they lead to. Android has no /var.
	if strings.HasPrefix(name, "/var/") {
		if dir, err := filepath.EvalSymlinks(path.Dir(name)); err == nil {
			name = path.Join(dir, path.Base(name))
		}
	}
	var context string
	if labels := l.Labels(); labels != nil {
		if context, err = labels.Find(path.Clean(name), t); err != nil {
			return err
		}
	}
	return selinux.WithFileCreate(context, f)
}

func (l *Local) create(name string) (fd int, err error) {
	const flags = unix.O_WRONLY | unix.O_TRUNC | unix.O_NOFOLLOW | unix.O_CLOEXEC | unix.O_NOCTTY
	// Most targets exist, in /proc or /sys, where nothing can be created.
	fd, err = unix.Open(name, flags, 0)
	if errors.Is(err, unix.ENOENT) && !strings.HasPrefix(name, "/proc/") && !strings.HasPrefix(name, "/sys/") {
		err = l.creating(name, label.File, func() (err error) {
			fd, err = unix.Open(name, flags|unix.O_CREAT, 0o600)
			return err
		})
	}
	return fd, pathError("open", name, err)
}

// writeFile replaces a file's content. Nothing is written for none, which a file in /sys would notice.
func (l *Local) writeFile(name, content string) error {
	fd, err := l.create(name)
	if err != nil {
		return err
	}
	for data := []byte(content); len(data) > 0 && err == nil; {
		var n int
		switch n, err = unix.Write(fd, data); {
		case errors.Is(err, unix.EINTR):
			err = nil
		case n == 0:
			err = io.ErrShortWrite
		case err == nil:
			data = data[n:]
		}
	}
	return pathError("write", name, cmp.Or(err, unix.Close(fd)))
}

// readTrusted reads a file that only its owner can have written.
func readTrusted(name string) (string, error) { return readFile(name, true) }

func readFile(name string, trusted bool) (string, error) {
	flags := unix.O_RDONLY | unix.O_CLOEXEC | unix.O_NOCTTY
	if trusted {
		flags |= unix.O_NOFOLLOW
	}
	fd, err := unix.Open(name, flags, 0)
	if err != nil {
		return "", pathError("open", name, err)
	}
	f := os.NewFile(uintptr(fd), name)
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if trusted && info.Mode()&0o022 != 0 {
		return "", fmt.Errorf("%s is not read, as others than its owner may write it", name)
	}
	var data strings.Builder
	if n, err := io.Copy(&data, io.LimitReader(f, source.MaxSize+1)); err != nil {
		return "", err
	} else if n > source.MaxSize {
		return "", fmt.Errorf("%s is larger than %d MiB", name, source.MaxSize>>20)
	}
	return data.String(), nil
}

func (l *Local) copy(args []string) error {
	data, err := readTrusted(args[0])
	if err != nil {
		return err
	}
	return l.writeFile(args[1], data)
}

func (l *Local) copyPerLine(args []string) error {
	data, err := readFile(args[0], false) // it is meant for a control group's tasks, which a group may write
	if err != nil {
		return err
	}
	var first error
	// One refused line, such as a task that cannot be moved, does not stop the rest.
	for line := range strings.SplitSeq(data, "\n") {
		if err := l.writeFile(args[1], line); first == nil {
			first = err
		}
	}
	return first
}

func (l *Local) chmod(args []string) error {
	mode, err := rc.Mode(args[0])
	if err != nil {
		return err
	}
	return chmod(args[1], mode)
}

func chmod(name string, mode uint32) error { return pathError("chmod", name, launch.Chmod(name, mode)) }

func (l *Local) chown(args []string) error {
	name := args[len(args)-1]
	uid, gid, err := rc.ParseOwner(l.IDs, args[:len(args)-1])
	if err != nil {
		return err
	}
	return pathError("chown", name, unix.Lchown(name, uid, gid))
}

func (l *Local) mkdir(args []string) error {
	name := path.Clean(args[0]) // a trailing slash would follow a symlink
	f, err := rc.ParseMkdir(l.IDs, args)
	if err != nil {
		return err
	}
	var st unix.Stat_t
	if err = unix.Lstat(name, &st); errors.Is(err, unix.ENOENT) {
		err = l.creating(name, label.Dir, func() error { return unix.Mkdir(name, f.Mode) })
		if err == nil || errors.Is(err, unix.EEXIST) {
			err = unix.Lstat(name, &st)
		}
	}
	if err == nil && st.Mode&unix.S_IFMT == unix.S_IFLNK {
		err = errSymlink
	} else if err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		err = unix.ENOTDIR
	}
	if err != nil {
		return pathError("mkdir", name, err)
	}
	if f.UID != -1 && uint32(f.UID) != st.Uid || f.GID != -1 && uint32(f.GID) != st.Gid {
		if err := unix.Lchown(name, f.UID, f.GID); err != nil {
			return pathError("chown", name, err)
		}
	}
	if st.Mode&0o7777 != f.Mode {
		err = chmod(name, f.Mode)
	}
	return errors.Join(err, l.encrypt(name, f.Encryption))
}

func (l *Local) symlink(args []string) error {
	target, name := args[0], args[1]
	err := l.creating(name, label.Any, func() error { return unix.Symlink(target, name) })
	if errors.Is(err, unix.EEXIST) {
		// Rc files make the links that an image may already have. vendor_init may read few of them.
		if l.Confined {
			return nil
		}
		if old, _ := os.Readlink(name); old == target {
			return nil
		}
	}
	return pathError("symlink", name, err)
}

func (l *Local) rm(args []string) error { return pathError("rm", args[0], unix.Unlink(args[0])) }

func (l *Local) rmdir(args []string) error { return pathError("rmdir", args[0], unix.Rmdir(args[0])) }

func (l *Local) restorecon(args []string) error {
	options, paths, err := restorecon.ParseArgs(args)
	if err != nil {
		return err
	}
	labels := l.Labels()
	if labels == nil {
		return nil
	}
	options.App = app.DataLabels(tree.Device())
	for _, name := range paths {
		// A real failure must not hide behind a path that is merely absent.
		if failure := restorecon.Restore(labels, name, options); failure != nil && (err == nil || errors.Is(err, fs.ErrNotExist)) {
			err = failure
		}
	}
	return err
}
