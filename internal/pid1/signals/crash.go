package signals

import (
	"cmp"
	"errors"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

const (
	// The report's first records go to the kernel log, which takes none much longer.
	recordSize, records = 900, 4
	reportSize          = 64 << 10

	crashFile = "/data/misc/init_crash"
)

// A call is the number of a system call, and its arguments.
type call [5]uintptr

var (
	// crashCalls is what the handler of SIGABRT does, up to the first zero call.
	crashCalls [16]call
	// crashTexts keeps alive what crashCalls points to.
	crashTexts [][]byte
)

// HandleCrash arranges for the errors that Go's runtime does not let a program
// recover from, and on which PID 1 would exit and the kernel panic. The runtime's
// report then goes to the kernel log and to crashFile, the disks are synced, and the
// machine reboots into target, which may be empty.
//
// No Go code can run by then, so this lists the system calls for a handler in
// assembly. It takes over standard error, which must be the kernel log.
//
// It returns errors.ErrUnsupported if the policy has set AT_SECURE, under which
// the runtime exits without a signal.
func HandleCrash(target string) error {
	const atSecure = 23
	auxv, err := unix.Auxv()
	if err != nil || abortAddress == 0 || slices.Contains(auxv, [2]uintptr{atSecure, 1}) {
		return errors.ErrUnsupported
	}
	fd, err := unix.MemfdCreate("crash", unix.MFD_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("memfd_create", err)
	}
	defer func() { _ = unix.Close(fd) }()
	if err := unix.Ftruncate(fd, reportSize); err != nil {
		return os.NewSyscallError("ftruncate", err)
	}
	report, err := unix.Mmap(fd, 0, reportSize, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	log, err := unix.FcntlInt(2, unix.F_DUPFD_CLOEXEC, 3)
	if err != nil {
		return os.NewSyscallError("dup", err)
	}
	listCrashCalls(uintptr(log), uintptr(unsafe.Pointer(&report[0])), target)
	if err := setAction(unix.SIGABRT, ownAction(abortAddress)); err != nil {
		return err
	}
	debug.SetTraceback("crash") // which ends in SIGABRT
	return os.NewSyscallError("dup", unix.Dup3(fd, 2, 0))
}

func listCrashCalls(log, report uintptr, target string) {
	text := func(s string) uintptr {
		crashTexts = append(crashTexts, append([]byte(s), 0))
		return uintptr(unsafe.Pointer(&crashTexts[len(crashTexts)-1][0]))
	}
	const notice = "<3>init: fatal: Go's runtime has crashed; rebooting\n"
	calls := []call{{unix.SYS_WRITE, log, text(notice), uintptr(len(notice))}}
	for i := range uintptr(records) {
		calls = append(calls, call{unix.SYS_WRITE, log, report + i*recordSize, recordSize})
	}
	everyone, here := -1, unix.AT_FDCWD
	calls = append(calls,
		// That includes watchdogd, so the hardware takes over if the disk hangs.
		call{unix.SYS_KILL, uintptr(everyone), uintptr(unix.SIGKILL)},
		// The file gets the lowest free descriptor.
		call{unix.SYS_CLOSE, 0},
		call{unix.SYS_OPENAT, uintptr(here), text(crashFile), unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL, 0o600},
		call{unix.SYS_WRITE, 0, report, reportSize},
		call{unix.SYS_SYNC},
		call{unix.SYS_REBOOT, unix.LINUX_REBOOT_MAGIC1, unix.LINUX_REBOOT_MAGIC2, unix.LINUX_REBOOT_CMD_RESTART2, text(target)},
	)
	copy(crashCalls[:], calls)
}

// LastCrash puts away the report that the last boot has left, and returns its first line, or "" if there is none.
func LastCrash(log *klog.Logger) string {
	if crashTexts == nil { // HandleCrash is not at work
		return ""
	}
	f, err := os.OpenFile(crashFile, os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return ""
	}
	defer f.Close()
	data, _ := io.ReadAll(io.LimitReader(f, reportSize))
	report := strings.TrimRight(string(data), "\x00")
	cause, _, _ := strings.Cut(strings.TrimSpace(report), "\n")
	const kept = crashFile + ".last"
	log.Errorf("the last boot ended in a crash of init: %s; see %s", cause, kept)
	log.Check("put the report away", errors.Join(f.Truncate(int64(len(report))), os.Rename(crashFile, kept)))
	return cmp.Or(cause, "unknown")
}
