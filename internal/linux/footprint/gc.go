package footprint

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"
)

// The garbage that may gather before a collection, at the least.
const (
	bootGarbage  = 24 << 20 // more than a usual boot makes
	laterGarbage = 3 << 20
)

// PaceGC has garbage collected by a memory limit that follows the heap, in place of GOGC. That is the
// only way to be rid of the collection that the runtime forces every two minutes, idle or not.
//
// Gain: under GOGC, init is 12% larger after the boot, and 7% after some idle minutes.
// Risk: it counts on what the limit covers. If that changes, the collector runs too often or too seldom.
func PaceGC() {
	_ = os.Unsetenv("GODEBUG") // it has had its effect, and is not for the children
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(bootGarbage)
	paceAfterEachCollection()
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
	debug.SetMemoryLimit(int64(overhead + live + max(live, laterGarbage)))
}

func paceAfterEachCollection() {
	// A pointer keeps it out of the blocks that small objects share.
	runtime.AddCleanup(new(*int), func(f func()) { f() }, guarded(func() { pace(); paceAfterEachCollection() }))
}

// Less garbage than this is not worth a collection. The first one has to pay for the
// collector's own tables, which take a few hundred KiB and stay.
const (
	firstWorthwhile = 1 << 20
	worthwhile      = 128 << 10
)

var trim struct {
	sync.Mutex
	allocated uint64 // in all, at the last collection that Trim made
	paced     sync.Once

	worked, due atomic.Bool
}

// Trim gives the kernel back the garbage that the work so far has left, as malloc_trim does.
func Trim() {
	trim.Lock()
	defer trim.Unlock()
	m := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/cycles/total:gc-cycles"}}
	metrics.Read(m)
	if garbage := m[0].Value.Uint64() - trim.allocated; garbage >= firstWorthwhile || m[1].Value.Uint64() > 0 && garbage >= worthwhile {
		trim.allocated += garbage
		debug.FreeOSMemory()
	}
	pace()
}

// trimDelay is how long there has to be no work, so that a run of small jobs shares one Trim.
const trimDelay = 300 * time.Millisecond

// TrimSoon calls Trim once it has itself not been called for a while. It is cheap enough for every request.
func TrimSoon() {
	if trim.due.CompareAndSwap(false, true) {
		time.AfterFunc(trimDelay, guarded(trimIfIdle))
	} else {
		trim.worked.Store(true)
	}
}

func trimIfIdle() {
	if trim.worked.Swap(false) {
		trim.paced.Do(pace) // a daemon that is never idle must not keep the allowance of its boot
		time.AfterFunc(trimDelay, guarded(trimIfIdle))
		return
	}
	trim.due.Store(false)
	Trim()
}
