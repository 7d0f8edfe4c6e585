package spawn

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file is all that runs between the fork and the exec. The child has one
// thread and no runtime, and may share the parent's memory and stack: it must
// not allocate, grow the stack, write a pointer or take a lock.

type stepKind uint8

const (
	plain        stepKind = iota
	opens                 // the result is a descriptor for later steps
	usesOpened            // args[0] is that descriptor
	writePID              // args[1] and args[2] are the child's pid as text
	afterFailure          // skipped unless the step before has failed
	forks                 // the new process takes the later steps, and this one stays as its parent
)

type step struct {
	trap     uintptr
	args     [6]uintptr
	optional bool // an error is no failure
	kind     stepKind
}

// result is where a failing child leaves word for the parent.
type result struct {
	step  int
	errno syscall.Errno
}

//go:linkname entersyscall runtime.entersyscall
func entersyscall()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

//go:linkname runtimeAfterForkInChild syscall.runtime_AfterForkInChild
func runtimeAfterForkInChild()

// rawClone is a system call that keeps its return address out of the stack,
// which a child that shares memory overwrites. It returns a negated errno.
func rawClone(trap, a1, a2 uintptr) uintptr

// fork returns the child's pid or a negated errno. With shared memory this
// thread is halted until the exec, which a hung disk can put off for ever. So
// unlike package syscall it tells the runtime that it is in a system call:
// otherwise the next garbage collection would wait for it, and all of init too.
//
//go:noinline
//go:norace
func fork(trap, a1, a2 uintptr, p *plan, r *result) uintptr {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// No handler of init's may run in the child.
	var all, old unix.Sigset_t
	for i := range all.Val {
		all.Val[i] = ^all.Val[i]
	}
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &all, &old)
	entersyscall()
	pid := cloneAndRun(trap, a1, a2, p, r)
	exitsyscall()
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &old, nil)
	return pid
}

// cloneAndRun returns only in the parent, and at once, because the child may
// have changed every local variable. The collector does not look at this frame.
//
//go:noinline
//go:nosplit
//go:norace
func cloneAndRun(trap, a1, a2 uintptr, p *plan, r *result) uintptr {
	if pid := rawClone(trap, a1, a2); pid != 0 {
		return pid
	}
	if p.hasHandlers {
		runtimeAfterForkInChild()
	}
	p.run(r)
	for {
		_, _, _ = syscall.RawSyscall6(syscall.SYS_EXIT_GROUP, 127, 0, 0, 0, 0, 0)
	}
}

// run returns only if a step fails, as the last one is the exec.
//
//go:nosplit
//go:norace
func (p *plan) run(r *result) {
	var opened uintptr
	failed := false
	for i := range p.steps {
		s := &p.steps[i]
		switch s.kind {
		case afterFailure:
			if !failed {
				continue
			}
		case usesOpened:
			s.args[0] = opened
		case writePID:
			pid, _, _ := syscall.RawSyscall6(syscall.SYS_GETPID, 0, 0, 0, 0, 0, 0)
			s.args[2] = 0
			for at := len(p.pid) - 1; at >= 0 && pid > 0; at-- {
				// Multiplying divides by ten: 32-bit ARM would call the runtime for it.
				rest := uintptr(uint64(pid) * 0xcccccccd >> 35)
				p.pid[at] = byte('0' + pid - 10*rest)
				pid = rest
				s.args[1] = uintptr(unsafe.Pointer(&p.pid[at]))
				s.args[2]++
			}
		}
		value, _, errno := syscall.RawSyscall6(s.trap, s.args[0], s.args[1], s.args[2], s.args[3], s.args[4], s.args[5])
		if failed = errno != 0; failed && !s.optional {
			r.step, r.errno = i, errno
			return
		}
		if s.kind == opens {
			opened = value
		} else if s.kind == forks && value != 0 {
			p.reap(value)
		}
	}
}

// reap is the life of a pid namespace's first process. It passes signals on and collects
// orphans, and when all have ended it exits as the service did. Every signal is blocked.
//
//go:nosplit
//go:norace
func (p *plan) reap(service uintptr) {
	const everyone = ^uintptr(0)
	if _, _, errno := syscall.RawSyscall6(unix.SYS_CLOSE_RANGE, 0, 1<<31-1, 0, 0, 0, 0); errno != 0 {
		for fd := range uintptr(1024) { // before Linux 5.9
			_, _, _ = syscall.RawSyscall6(unix.SYS_CLOSE, fd, 0, 0, 0, 0, 0)
		}
	}
	for code := uintptr(0); ; {
		pid, _, errno := syscall.RawSyscall6(unix.SYS_WAIT4, everyone, uintptr(unsafe.Pointer(&p.status)), unix.WNOHANG, 0, 0, 0)
		switch {
		case errno != 0:
			_, _, _ = syscall.RawSyscall6(unix.SYS_EXIT_GROUP, code, 0, 0, 0, 0, 0)
		case pid == 0:
			signal, _, errno := syscall.RawSyscall6(unix.SYS_RT_SIGTIMEDWAIT, uintptr(unsafe.Pointer(&allSignals)), 0, 0, 8, 0, 0)
			if errno == 0 && signal != uintptr(unix.SIGCHLD) {
				_, _, _ = syscall.RawSyscall6(unix.SYS_KILL, everyone, signal, 0, 0, 0, 0)
			}
		case pid != service:
		case p.status&0x7f == 0:
			code = uintptr(p.status >> 8)
		default:
			code = 128 + uintptr(p.status&0x7f) // as a shell tells of a signal
		}
	}
}

var allSignals = ^uint64(0)
