//go:build arm64 || arm

package main

import (
	"errors"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A forked copy of a Go program has no runtime, so it may only make raw system calls.

//go:nosplit
func fork() (uintptr, syscall.Errno) {
	pid, _, errno := syscall.RawSyscall(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0)
	return pid, errno
}

// linger exits, after the end of the pipe r if wait is set.
//
//go:nosplit
func linger(wait bool, r, w, status uintptr) {
	var b byte
	_, _, _ = syscall.RawSyscall(unix.SYS_CLOSE, w, 0, 0)
	if wait {
		_, _, _ = syscall.RawSyscall(unix.SYS_READ, r, uintptr(unsafe.Pointer(&b)), 1)
	}
	_, _, _ = syscall.RawSyscall(unix.SYS_EXIT_GROUP, status, 0, 0)
}

// forkParent starts a process that leaves n children behind: half of them dead
// already, and half to die all at once.
//
//go:nosplit
func forkParent(n int, r, w uintptr) (uintptr, syscall.Errno) {
	pid, errno := fork()
	if pid != 0 || errno != 0 {
		return pid, errno
	}
	for i := 0; i < n && errno == 0; i++ {
		if pid, errno = fork(); pid == 0 && errno == 0 {
			linger(i&1 == 0, r, w, 0)
		}
	}
	linger(false, r, w, uintptr(errno))
	return 0, 0
}

//go:nosplit
func forkWaiter(r, w uintptr) syscall.Errno {
	pid, errno := fork()
	if pid == 0 && errno == 0 {
		linger(true, r, w, 0)
	}
	return errno
}

func orphans(n int) error {
	const batch = 100
	for ; n > 0; n -= batch {
		var pipe [2]int
		if err := unix.Pipe(pipe[:]); err != nil {
			return err
		}
		pid, errno := forkParent(min(n, batch), uintptr(pipe[0]), uintptr(pipe[1]))
		if errno != 0 {
			return errno
		}
		var status unix.WaitStatus
		if _, err := unix.Wait4(int(pid), &status, 0, nil); err != nil {
			return err
		} else if status != 0 {
			return errors.New("a parent could not make all its children")
		}
		unix.Close(pipe[0])
		unix.Close(pipe[1])
	}
	return nil
}

func sigqueue(pid int, info *unix.Siginfo) error {
	if _, _, errno := unix.Syscall(unix.SYS_RT_SIGQUEUEINFO, uintptr(pid), uintptr(info.Signo), uintptr(unsafe.Pointer(info))); errno != 0 {
		return errno
	}
	return nil
}
