package boot

import "github.com/seinit/seinit/internal/linux/footprint"

// spareThreads is more than init has goroutines that block in the kernel at once.
const spareThreads = 8

// settle readies Go's runtime for a long life, once the boot is over.
func settle() {
	// The runtime dies if it cannot start a thread, as when process ids have run
	// out, so they are started now.
	footprint.StartThreads(spareThreads)
}

// restSoon follows work that may have left garbage. No wait of the boot's is spent on collecting it.
func (s *system) restSoon() {
	if s.settled.Load() {
		footprint.TrimSoon()
	}
}
