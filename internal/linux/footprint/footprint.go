// Package footprint makes Go's runtime suit a daemon that must start fast, and
// then rest for months in little memory without waking.
package footprint

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Variable belongs in the environment of a daemon that calls Boot. It keeps huge
// pages out of the heap, as the runtime never gives back all of the first.
const Variable = "GODEBUG=disablethp=1"

// The garbage that may gather before a collection, at the least.
const (
	bootGarbage = 24 << 20
	restGarbage = 3 << 20
)

// TimerSlack is how late the kernel may end a sleep. Go's monitor thread sleeps for 20 µs
// at a time while any goroutine is at work, and would take half a processor from a boot.
const TimerSlack = time.Millisecond

// Boot puts off collecting garbage, of which a usual boot makes too little to matter.
func Boot() {
	_ = os.Unsetenv("GODEBUG") // it has had its effect, and is not for the children
	CalmTimers()
	// The usual pacing would also collect every two minutes, idle or not.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(bootGarbage)
	afterEachCollection(pace)
}

// CalmTimers gives every thread the slack, unless an exec has passed it on.
func CalmTimers() {
	if now, _ := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); now < int(TimerSlack) {
		_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(TimerSlack), 0) // without it, only slower
	}
}

// WithUsualTimers calls fork on a thread with the kernel's own slack, which the child then gets.
func WithUsualTimers(fork func()) {
	const usual = 50 * time.Microsecond
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	slack, _ := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0)
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(usual), 0, 0, 0) // it takes any number
	fork()
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(slack), 0, 0, 0)
}

// pace has the next collection come when the heap has doubled. It does without
// runtime.ReadMemStats, each call of which makes the runtime's own tables grow.
func pace() {
	m := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(m)
	live, overhead := m[0].Value.Uint64(), m[1].Value.Uint64()
	for _, heap := range m[2:] {
		overhead -= heap.Value.Uint64()
	}
	if live == 0 {
		live = m[2].Value.Uint64() // nothing has been collected yet
	}
	debug.SetMemoryLimit(int64(overhead + live + max(live, restGarbage)))
}

func afterEachCollection(f func()) {
	// A pointer keeps it out of the blocks that small objects share.
	runtime.AddCleanup(new(*int), func(struct{}) { f(); afterEachCollection(f) }, struct{}{})
}
