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
	futexWait   = 0
	futexWake   = 1
	futexWakeOp = 5
)

// Wake wakes every thread, in any process, that waits on word.
func Wake(word *atomic.Uint32) {
	// It cannot block or fail, so the scheduler need not hear of it.
	unix.RawSyscallNoError(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWake, math.MaxInt32)
}

// WakeBoth is Wake for two words in one system call. The second must be writable.
func WakeBoth(first, second *atomic.Uint32) {
	// The kernel wakes the second word's waiters if a test of it holds. This one adds 0, and
	// holds for all values but -2048, for which there is no test that would.
	const addNothingAndCompare = 1<<28 | 1<<24 | 0x800
	_, _, errno := unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(first)), futexWakeOp, math.MaxInt32, math.MaxInt32,
		uintptr(unsafe.Pointer(second)), addNothingAndCompare)
	if errno != 0 || int32(second.Load()) == -2048 {
		Wake(first)
		Wake(second)
	}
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
