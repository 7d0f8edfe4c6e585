// Package footprint makes Go's runtime suit a daemon that must start fast, and
// then rest for months in little memory without waking.
package footprint

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Variable belongs in the environment of a daemon that calls Boot. It keeps huge pages out of the
// heap, as the runtime never gives back all of the first. It turns off the profiler, which samples the runtime's
// own first allocations. And goroutines are preempted only at calls, since a signal takes two pages of each thread.
const Variable = "GODEBUG=disablethp=1,memprofilerate=0,profstackdepth=0,asyncpreemptoff=1"

// The garbage that may gather before a collection, at the least.
const (
	bootGarbage = 24 << 20
	restGarbage = 3 << 20
)

// Boot puts off collecting garbage, of which a usual boot makes too little to matter.
func Boot() {
	_ = os.Unsetenv("GODEBUG") // it has had its effect, and is not for the children
	// The usual pacing would also collect every two minutes, idle or not.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(bootGarbage)
	afterEachCollection(pace)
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
