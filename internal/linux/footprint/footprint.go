// Package footprint makes Go's runtime suit a daemon that must start fast, and
// then idle for months in little memory without waking.
//
// Each departure from the runtime's defaults says what it gains, as measured in QEMU with
// Android 11's configuration, and what it risks. One that gains less than 3% does not belong here.
// docs/architecture.md lists what to check at a new release of Go.
package footprint

import (
	"os"

	"github.com/seinit/seinit/internal/linux/klog"
)

// Env belongs in the environment of a daemon that calls PaceGC.
//
// Gain: with huge pages in the heap, init is twice as large and ueventd four times. The memory
// profiler, and the signal stacks that asynchronous preemption touches, add 6% to ueventd.
// Risk: a loop that calls no function holds up the collector, and so every goroutine.
const Env = "GODEBUG=disablethp=1,memprofilerate=0,profstackdepth=0,asyncpreemptoff=1"

// guarded returns f with its panics contained. PID 1's standard error is the kernel log.
func guarded(f func()) func() {
	return klog.New("footprint", os.Stderr).Guarded("the tuning of Go's runtime", f)
}
