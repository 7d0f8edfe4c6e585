package selinux

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const xattr = "security.selinux"

// Type returns the type in a context: "init" for "u:r:init:s0".
func Type(context string) string {
	if f := strings.SplitN(context, ":", 4); len(f) >= 3 {
		return f[2]
	}
	return context
}

// FileLabel returns the label of a file. It does not follow a symlink.
func FileLabel(path string) (string, error) {
	return getLabel(path, func(buf []byte) (int, error) { return unix.Lgetxattr(path, xattr, buf) })
}

// TargetLabel returns the label of the file that path leads to.
func TargetLabel(path string) (string, error) {
	return getLabel(path, func(buf []byte) (int, error) { return unix.Getxattr(path, xattr, buf) })
}

func getLabel(path string, get func([]byte) (int, error)) (string, error) {
	buf := make([]byte, 128)
	n, err := get(buf)
	if errors.Is(err, unix.ERANGE) {
		buf = make([]byte, 1<<16)
		n, err = get(buf)
	}
	if err != nil {
		return "", &os.PathError{Op: "get label of", Path: path, Err: err}
	}
	return trimValue(buf[:n]), nil
}

// SetFileLabel relabels a file. It does not follow a symlink.
func SetFileLabel(path, context string) error {
	if err := unix.Lsetxattr(path, xattr, []byte(context+"\x00"), 0); err != nil {
		return &os.PathError{Op: "set label " + context + " on", Path: path, Err: err}
	}
	return nil
}

// Context returns the context of the calling process.
func Context() (string, error) { return readNode("/proc/thread-self/attr/current") }

// ProcessContext returns the context of another process.
func ProcessContext(pid int) (string, error) {
	return readNode("/proc/" + strconv.Itoa(pid) + "/attr/current")
}

// WithFileCreate calls f, and files that f's goroutine creates get the given
// label from the start. An empty context leaves the choice to the policy.
func WithFileCreate(context string, f func() error) error { return withAttr("fscreate", context, f) }

// WithSocketCreate is WithFileCreate for sockets.
func WithSocketCreate(context string, f func() error) error {
	return withAttr("sockcreate", context, f)
}

// WithExec is WithFileCreate for a program that f executes or starts.
func WithExec(context string, f func() error) error { return withAttr("exec", context, f) }

// withAttr pins the goroutine, since these attributes belong to a thread.
func withAttr(attr, context string, f func() error) error {
	if context == "" {
		return f()
	}
	runtime.LockOSThread()
	name := "/proc/thread-self/attr/" + attr
	fd, err := unix.Open(name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		runtime.UnlockOSThread()
		return &os.PathError{Op: "open", Path: name, Err: err}
	}
	defer func() {
		// A thread that cannot be reset stays pinned, and ends with its goroutine.
		if _, err := unix.Write(fd, nil); err == nil {
			runtime.UnlockOSThread()
		}
		_ = unix.Close(fd)
	}()
	if _, err := unix.Write(fd, []byte(context)); errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("the policy does not define the context %q: %w", context, err)
	} else if err != nil {
		return fmt.Errorf("set %s context %q: %w", attr, context, err)
	}
	return f()
}
