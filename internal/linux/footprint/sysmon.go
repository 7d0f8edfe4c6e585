package footprint

import (
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"
	_ "unsafe" // for go:linkname

	"golang.org/x/sys/unix"
)

// DefaultSlack is the kernel's own timer slack, which is how late it may end a thread's sleeps.
const DefaultSlack = 50 * time.Microsecond

// The bounds of sysmon's timer slack.
const (
	minSlack = time.Millisecond
	maxSlack = 30 * time.Millisecond
)

// minProcs leaves a P, a slot of Go's scheduler, for the other goroutines while one waits in the kernel.
const minProcs = 2

var sysmonSlack = minSlack

// SlowSysmon gives sysmon a large timer slack. That thread of Go's runtime wakes every 20 µs while any goroutine
// is at work, to take the P of one that waits in the kernel. Call it before any goroutine is started.
//
// Any process but PID 1 must have been started with SysmonSlack. Setting the slack of a running thread takes
// syscall.AllThreadsSyscall, which never returns if the user's queue of signals is full. At boot it is empty.
//
// Gain: without it the boot takes 17% longer, and a quarter more processor time.
// Risk: a goroutine that waits in the kernel can keep its P from the others for twice the slack, and
// timers can be late by the slack on a thread that sysmon has started.
func SlowSysmon() {
	if inherited, _ := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); time.Duration(inherited) >= minSlack {
		sysmonSlack = time.Duration(inherited)
	} else if os.Getpid() == 1 {
		sysmonSlack = fittingSlack()
		_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(sysmonSlack), 0) // without it, only slower
	}
	if runtime.GOMAXPROCS(0) < minProcs {
		runtime.GOMAXPROCS(minProcs)
	}
	// No call reaches sysmon alone, so the other threads take their slack back.
	setSlack(DefaultSlack)
	StartThreads(minProcs)
}

// fittingSlack is about the time of 2,000 system calls, so that a fast machine gets minSlack.
func fittingSlack() time.Duration {
	fastest := maxSlack
	for range 3 {
		start := time.Now()
		unix.RawSyscallNoError(unix.SYS_GETPPID, 0, 0, 0)
		fastest = min(fastest, time.Since(start))
	}
	return min(max(2000*fastest, minSlack), maxSlack)
}

// SysmonSlack is the timer slack with which to start a program that calls SlowSysmon.
func SysmonSlack() time.Duration { return sysmonSlack }

// WithSlack calls f on a thread with the given timer slack, which a fork or an exec in f passes on.
func WithSlack(slack time.Duration, f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	setSlack(slack)
	f()
}

func setSlack(d time.Duration) {
	unix.RawSyscallNoError(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(d), 0)
}

// StartThreads returns when there are n threads for goroutines, with DefaultSlack. The runtime never ends an idle one.
func StartThreads(n int) {
	var all sync.WaitGroup
	all.Add(n)
	for range n {
		go WithSlack(DefaultSlack, guarded(func() { all.Done(); all.Wait() }))
	}
	all.Wait()
}

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// BlockingSyscall makes a system call that is expected to last. It gives up the goroutine's P at once,
// and does not leave that to a sysmon that has been slowed.
//
// Gain: without it the default image's boot takes 4% longer.
// Risk: it calls two private functions of the runtime. If Go withdraws them, the link fails.
//
//go:uintptrescapes
//go:nosplit
//go:norace
func BlockingSyscall(trap, a1, a2, a3, a4 uintptr) (int, error) {
	entersyscallblock()
	n, _, errno := syscall.RawSyscall6(trap, a1, a2, a3, a4, 0, 0)
	exitsyscall()
	if errno != 0 {
		return -1, errno
	}
	return int(n), nil
}
