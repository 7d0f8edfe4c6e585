package area

import (
	"context"
	"math"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The futex operations, in the form that works between processes.
const (
	futexWait = 0
	futexWake = 1
)

// Wake wakes every thread, in any process, that waits on word.
func Wake(word *atomic.Uint32) {
	_, _, _ = unix.Syscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWake, math.MaxInt32) // it cannot fail on a mapped word
}

// Wait sleeps until word no longer holds old, or ctx ends.
func Wait(ctx context.Context, word *atomic.Uint32, old uint32) error {
	var left atomic.Bool
	defer left.Store(true)
	defer context.AfterFunc(ctx, func() {
		// One wake is not enough: it can fall between the look at ctx and the sleep.
		for !left.Load() {
			Wake(word)
			time.Sleep(time.Millisecond)
		}
	})()
	for word.Load() == old {
		if err := ctx.Err(); err != nil {
			return err
		}
		_, _, errno := unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWait, uintptr(old), 0, 0, 0)
		if errno != 0 && errno != unix.EAGAIN && errno != unix.EINTR {
			return errno
		}
	}
	return nil
}
