package boot

import (
	"runtime"
	"sync"

	"github.com/seinit/seinit/internal/linux/footprint"
)

// spareThreads is more than init has goroutines that block in the kernel at once.
const spareThreads = 8

// settle readies Go's runtime for a long life, once the boot is over.
func settle() {
	// The runtime dies if it cannot start a thread, as when process ids have run
	// out. It never ends an idle one, so they are started now.
	var all sync.WaitGroup
	all.Add(spareThreads)
	for range spareThreads {
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			all.Done()
			all.Wait()
		}()
	}
	all.Wait()
}

// restSoon follows work that may have left garbage. No wait of the boot's is spent on collecting it.
func (s *system) restSoon() {
	if s.settled.Load() {
		footprint.RestSoon()
	}
}
