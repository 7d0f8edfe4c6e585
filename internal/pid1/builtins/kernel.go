package builtins

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/modules"
	"github.com/seinit/seinit/pkg/selinux"
)

// ifup uses ioctls, as Android's policy gives init no route socket.
func (l *Local) ifup(args []string) error {
	request, err := unix.NewIfreq(args[0])
	if err != nil {
		return fmt.Errorf("%q is too long for an interface's name", args[0])
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer func() { _ = unix.Close(fd) }()
	if err = unix.IoctlIfreq(fd, unix.SIOCGIFFLAGS, request); err == nil {
		request.SetUint16(request.Uint16() | unix.IFF_UP)
		err = unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request)
	}
	return pathError("bring up", args[0], err)
}

func (l *Local) insmod(args []string) error {
	force := args[0] == "-f"
	if force {
		if args = args[1:]; len(args) == 0 {
			return errors.New("no module after -f")
		}
	}
	return modules.Insert(args[0], strings.Join(args[1:], " "), force)
}

func (s *System) chdir(args []string) error { return pathError("chdir", args[0], unix.Chdir(args[0])) }

func (s *System) chroot(args []string) error {
	return pathError("chroot", args[0], unix.Chroot(args[0]))
}

func (s *System) loglevel(args []string) error {
	level, err := rc.ParseLogLevel(args[0])
	if err == nil {
		s.Log.SetLevel(int(level))
	}
	return err
}

func (s *System) setrlimit(args []string) error {
	limit, err := rc.ParseRlimit(args)
	if err != nil {
		return err
	}
	return s.Launcher.SetRlimit(limit)
}

func (s *System) sysclktz(args []string) error {
	minutesWest, err := rc.ParseTimezone(args[0])
	if err != nil {
		return err
	}
	zone := [2]int32{int32(minutesWest), 0}
	if _, _, errno := unix.Syscall(unix.SYS_SETTIMEOFDAY, 0, uintptr(unsafe.Pointer(&zone)), 0); errno != 0 {
		return os.NewSyscallError("settimeofday", errno)
	}
	return nil
}

// setkey changes the key map of the virtual terminals.
func (s *System) setkey(args []string) error {
	const terminal, setEntry = "/dev/tty0", 0x4b47 // KDSKBENT
	entry, err := rc.ParseKey(args)
	if err != nil {
		return err
	}
	fd, err := unix.Open(terminal, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err != nil {
		return pathError("open", terminal, err)
	}
	defer func() { _ = unix.Close(fd) }()
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), setEntry, uintptr(unsafe.Pointer(&entry))); errno != 0 {
		return pathError("set a key of", terminal, errno)
	}
	return nil
}

// setcon served to enter init's domain, which the exec has already done.
func (s *System) setcon(args []string) error {
	context, err := selinux.Context()
	if err == nil && context != args[0] {
		err = fmt.Errorf("init runs as %s and, having threads, cannot become %s", context, args[0])
	}
	return err
}

func (s *System) setenforce(args []string) error {
	on, err := rc.ParseBool(args[0])
	if err != nil {
		return err
	}
	if now, err := selinux.Enforcing(); err != nil || now == on {
		return err
	}
	if !on && !s.Debug {
		return errors.New("a release image stays enforcing")
	}
	return selinux.SetEnforcing(on)
}

func (s *System) setsebool(args []string) error {
	on, err := rc.ParseBool(args[1])
	if err != nil {
		return err
	}
	return selinux.SetBooleans(map[string]bool{args[0]: on})
}
