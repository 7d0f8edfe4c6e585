// Package signals keeps signals from ending PID 1, and tells it of the two
// things that it does want to hear: a child's death, and Ctrl-Alt-Del.
package signals

import (
	"os"
	"os/signal"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// action is the kernel's struct sigaction. The zero action is the default one.
type action struct {
	handler, flags, restorer uintptr
	mask                     [2]uint32
}

// actionOf takes an unknown signal to have the default action.
func actionOf(sig unix.Signal) (a action) {
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), 0, uintptr(unsafe.Pointer(&a)), unsafe.Sizeof(a.mask), 0, 0)
	return a
}

func setAction(sig unix.Signal, a action) error {
	if _, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(&a)), 0, unsafe.Sizeof(a.mask), 0, 0); errno != 0 {
		return os.NewSyscallError("sigaction", errno)
	}
	return nil
}

// Shield replaces each action that would end the process, be it the kernel's or
// that of Go's runtime, with a handler that does nothing.
//
// The default action will not do: the kernel spares PID 1 a signal only if the
// thread that it is aimed at has not blocked it. SIG_IGN would pass to services.
func Shield() {
	for sig := unix.Signal(1); sig <= 64; sig++ {
		a := actionOf(sig)
		before := a
		switch sig {
		case unix.SIGILL, unix.SIGTRAP, unix.SIGBUS, unix.SIGFPE, unix.SIGSEGV:
			// The runtime needs these for real faults, but takes one from sigqueue for real too.
			if filterAddress != 0 && a.handler != filterAddress {
				runtimeHandler, a.handler = a.handler, filterAddress
			}
		case unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGABRT, unix.SIGTERM, unix.SIGSTKFLT, unix.SIGPIPE, unix.SIGSYS:
			a = action{}
		}
		if a.handler == 0 {
			a = ownAction(ignoreAddress)
		}
		if a != before {
			_ = setAction(sig, a) // fails for SIGKILL and SIGSTOP, which cannot be blocked either
		}
	}
}

// ownAction is the action for a handler in assembly.
func ownAction(handler uintptr) action {
	const siginfo, onStack, restart = 0x4, 0x08000000, 0x10000000
	return action{handler: handler, flags: siginfo | onStack | restart, mask: [2]uint32{^uint32(0), ^uint32(0)}}
}

// Children returns a channel that is ready when a child may have died, or after Ctrl-Alt-Del.
func Children() <-chan os.Signal {
	c := make(chan os.Signal, 1)
	signal.Notify(c, unix.SIGCHLD)
	const notForStops = 0x1
	a := actionOf(unix.SIGCHLD)
	a.flags |= notForStops
	_ = setAction(unix.SIGCHLD, a) // without it, init only looks in vain
	return c
}

// UnblockAll follows Children. Package signal keeps a thread that blocks every signal that
// nobody has asked for. Those that were sent to that thread would wait for ever, and fill the
// queue that all of root's processes share. Asking for them replaces none of Shield's handlers
// with one that acts, and costs a switch of threads each, so it is left until the boot is over.
func UnblockAll() {
	unread := make(chan os.Signal, 1)
	for sig := unix.Signal(1); sig <= 64; sig++ {
		if sig != unix.SIGCHLD {
			signal.Notify(unread, sig)
		}
	}
}

// pressed is set by the handler.
var pressed uint32

// CtrlAltDel reports whether the keys were pressed since the last call.
func CtrlAltDel() bool { return atomic.SwapUint32(&pressed, 0) != 0 }

// WatchCtrlAltDel has the kernel send SIGINT for those keys, where it would
// reboot at once. Only the sender tells that from anybody's SIGINT, and Go hides
// the sender, so the handler is a few lines of assembly.
func WatchCtrlAltDel() error {
	if handlerAddress == 0 {
		return unix.ENOSYS
	}
	if err := setAction(unix.SIGINT, ownAction(handlerAddress)); err != nil {
		return err
	}
	return os.NewSyscallError("reboot", unix.Reboot(unix.LINUX_REBOOT_CMD_CAD_OFF))
}

// The handlers' addresses are filled in by the assembly, on the processors that have it.
var handlerAddress, ignoreAddress, filterAddress, abortAddress uintptr

// runtimeHandler is where the filter passes on the signals that the kernel has sent.
var runtimeHandler uintptr //nolint:unused // the assembly reads it
