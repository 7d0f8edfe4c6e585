package footprint

import (
	"syscall"
	_ "unsafe" // for go:linkname
)

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// Wait makes a system call that is expected to last. It gives up the
// goroutine's processor at once, where others keep it until the monitor thread has seen them twice.
//
//go:uintptrescapes
//go:nosplit
//go:norace
func Wait(trap, a1, a2, a3, a4 uintptr) (int, error) {
	entersyscallblock()
	n, _, errno := syscall.RawSyscall6(trap, a1, a2, a3, a4, 0, 0)
	exitsyscall()
	if errno != 0 {
		return -1, errno
	}
	return int(n), nil
}
