package footprint

import (
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A thread's slack is how late the kernel may end its sleeps. Go's monitor thread sleeps for 20 µs at a
// time while any goroutine is at work. It passes on the processors of goroutines that wait in the kernel,
// and interrupts those that compute. On a slow machine that takes a quarter of a boot's processor time.
const (
	usualSlack = 50 * time.Microsecond // the kernel's own
	leastSlack = time.Millisecond
	mostSlack  = 30 * time.Millisecond
)

// monitorSlack is what CalmTimers has chosen.
var monitorSlack = leastSlack

func slack() time.Duration {
	now, _ := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0)
	return time.Duration(now)
}

func setSlack(d time.Duration) {
	unix.RawSyscallNoError(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(d), 0)
}

func setEverySlack(d time.Duration) {
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(d), 0) // without it, only slower
}

// fittingSlack is about the time of 2,000 system calls. On a fast machine that is the least slack,
// at which a goroutine that waits for the disk keeps no other from its processor for long.
func fittingSlack() time.Duration {
	fastest := mostSlack
	for range 3 {
		start := time.Now()
		unix.RawSyscallNoError(unix.SYS_GETPPID, 0, 0, 0)
		fastest = min(fastest, time.Since(start))
	}
	return min(max(2000*fastest, leastSlack), mostSlack)
}

// CalmTimers slows the monitor thread as far as suits the machine, unless an exec has
// passed the slack on. All other timers may then be as late.
func CalmTimers() {
	if monitorSlack = slack(); monitorSlack < leastSlack {
		monitorSlack = fittingSlack()
		setEverySlack(monitorSlack)
	}
}

// CalmMonitor is CalmTimers for a program that needs punctual timers. It gives the runtime at least
// the given number of processors, and is called before any goroutine is started.
func CalmMonitor(processors int) {
	CalmTimers()
	if runtime.GOMAXPROCS(0) < processors {
		runtime.GOMAXPROCS(processors)
	}
	// No call reaches the monitor alone, so the others take their slack back.
	setSlack(usualSlack)
	StartThreads(processors)
}

// StopMonitor all but stops the monitor thread, for a program that has a processor for each of its goroutines.
func StopMonitor(processors int) {
	setEverySlack(time.Second)
	CalmMonitor(processors)
}

// MonitorSlack is the slack with which to start a program that calls CalmMonitor.
func MonitorSlack() time.Duration { return monitorSlack }

// StartThreads returns when there are n threads for goroutines, with punctual timers. The runtime never ends an idle one.
func StartThreads(n int) {
	var all sync.WaitGroup
	all.Add(n)
	for range n {
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			setSlack(usualSlack)
			all.Done()
			all.Wait()
		}()
	}
	all.Wait()
}

// WithUsualTimers calls fork on a thread with the kernel's own slack, which the child then gets.
func WithUsualTimers(fork func()) { withSlack(usualSlack, fork) }

// WithMonitorSlack calls exec on a thread with MonitorSlack.
func WithMonitorSlack(exec func()) { withSlack(monitorSlack, exec) }

func withSlack(d time.Duration, f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	setSlack(d)
	f()
}
