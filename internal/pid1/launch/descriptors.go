package launch

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// SocketDir holds the sockets that init makes.
const SocketDir = "/dev/socket/"

func (s *start) openDescriptors(output int) error {
	null, err := s.openNull()
	if err != nil {
		return err
	}
	s.attr.Stdio = [3]int{null, null, null}
	switch {
	case s.def.Console && s.Property("ro.boot.serialconsole") == "0":
		return fmt.Errorf("its console was %w: ro.boot.serialconsole is 0", supervisor.ErrMissing)
	case s.def.Console:
		name := cmp.Or(s.def.ConsolePath, "/dev/"+cmp.Or(s.Property("ro.boot.console"), "console"))
		fd, err := s.open(name, unix.O_RDWR)
		if err != nil {
			return missing("console", name, errors.Unwrap(err))
		}
		s.attr.Stdio = [3]int{fd, fd, fd}
	case s.def.StdioToKmsg:
		// Only a debug image has this node, which lets a domain log without the right to /dev/kmsg.
		output, err = s.open("/dev/kmsg_debug", unix.O_WRONLY)
		s.tolerate("stdio_to_kmsg needs a debug image", err)
	}
	if output <= 0 && !s.def.Console {
		output = s.collectOutput()
	}
	if r := s.relay.Load(); r != nil && s.def.CollectsOutput {
		s.publish("SEINIT_OUTPUT", r.Reader) // what the other services write
	}
	if output > 0 {
		s.attr.Stdio[1], s.attr.Stdio[2] = output, output
	}
	// As on Android, a service runs without a socket or a file that it cannot have.
	for _, sock := range s.def.Sockets {
		if s.Context == "" {
			sock.Seclabel = ""
		} else if sock.Seclabel == "" {
			sock.Seclabel = s.proc.domain
		}
		fd, err := Bind(sock, s.Labels())
		if s.tolerate("socket "+sock.Name, err); err == nil {
			s.opened, s.proc.sockets = append(s.opened, fd), append(s.proc.sockets, SocketDir+sock.Name)
			s.publish("ANDROID_SOCKET_"+sock.Name, fd)
		}
	}
	if s.def.SharedKallsyms {
		s.tolerate("shared_kallsyms", s.shareKallsyms())
	}
	for _, file := range s.def.Files {
		fd, err := s.open(file.Path, file.Flags)
		if s.tolerate("file", err); err == nil {
			s.publish("ANDROID_FILE_"+file.Path, fd)
		}
	}
	return nil
}

// openNull falls back on the kernel's own null device, since up to Android 9 /dev/null is ueventd's to make.
func (s *start) openNull() (int, error) {
	fd, err := s.open(os.DevNull, unix.O_RDWR)
	if errors.Is(err, fs.ErrNotExist) {
		return s.open(selinux.Mount+"/null", unix.O_RDWR)
	}
	return fd, err
}

// open waits for neither a FIFO's other end nor a terminal's carrier.
func (s *start) open(name string, flags int) (int, error) {
	fd, err := unix.Open(name, flags|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err == nil {
		s.opened = append(s.opened, fd)
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags)
	}
	if err != nil {
		return -1, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return fd, nil
}

func (s *start) publish(name string, fd int) {
	key := []byte(name)
	for i, c := range key {
		if (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'z') {
			key[i] = '_'
		}
	}
	s.attr.Keep, s.attr.Env = append(s.attr.Keep, fd), setEnv(s.attr.Env, string(key)+"="+strconv.Itoa(fd))
	// Older programs ask for the name as it is written, such as ANDROID_SOCKET_rild-debug.
	if s.Profile.Has(release.RawSocketNames) && !strings.Contains(name, "=") {
		s.attr.Env = setEnv(s.attr.Env, name+"="+strconv.Itoa(fd))
	}
}

// Bind makes a socket in SocketDir, replacing one of the same name. labels may be nil.
func Bind(sock rc.Socket, labels *label.Contexts) (fd int, err error) {
	const backlog = 1 << 30 // the kernel cuts it to net.core.somaxconn
	name := SocketDir + strings.TrimPrefix(sock.Name, "/")
	err = selinux.WithSocketCreate(sock.Seclabel, func() (err error) {
		fd, err = unix.Socket(unix.AF_UNIX, sock.Type|unix.SOCK_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return -1, fmt.Errorf("create %s: %w", name, err)
	}
	var fileLabel string
	if labels != nil {
		fileLabel, err = labels.Find(name, label.Socket)
	}
	_ = unix.Unlink(name)
	if err == nil && sock.PassCred {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED, 1)
	}
	if err == nil {
		err = selinux.WithFileCreate(fileLabel, func() error { return unix.Bind(fd, &unix.SockaddrUnix{Name: name}) })
	}
	if err == nil {
		err = Chmod(name, sock.Mode)
	}
	if err == nil {
		err = unix.Lchown(name, int(sock.UID), int(sock.GID))
	}
	if err == nil && sock.Listen {
		err = unix.Listen(fd, backlog)
	}
	if err != nil {
		_, _ = unix.Unlink(name), unix.Close(fd)
		return -1, fmt.Errorf("bind %s: %w", name, err)
	}
	return fd, nil
}

// Chmod follows no symlink, and returns ELOOP where the kernel refuses one. It
// holds the file while it acts, so none can be swapped in.
func Chmod(name string, mode uint32) error {
	fd, err := unix.Open(name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	// The kernel refuses to go through /proc to a symlink itself on most file
	// systems, and on none does it go on to the symlink's target.
	if err = unix.Chmod("/proc/self/fd/"+strconv.Itoa(fd), mode); errors.Is(err, unix.EOPNOTSUPP) {
		return unix.ELOOP
	}
	return err
}
