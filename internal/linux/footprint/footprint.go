// Package footprint makes Go's runtime suit a daemon that must start fast, and
// then rest for months in little memory without waking.
package footprint

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/source"
)

// Variable belongs in the environment of a daemon that calls Boot. It keeps huge
// pages out of the heap, as the runtime never gives back all of the first.
const Variable = "GODEBUG=disablethp=1"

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

// pace has the next collection come when the heap has doubled.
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
	debug.SetMemoryLimit(int64(overhead + live + max(live, restGarbage)))
}

func afterEachCollection(f func()) {
	// A pointer keeps it out of the blocks that small objects share.
	runtime.AddCleanup(new(*int), func(struct{}) { f(); afterEachCollection(f) }, struct{}{})
}

// Rest gives back the garbage that the work so far has left.
func Rest() {
	maps, _ := source.ReadFile("/proc/self/maps") // without it, huge pages may come back
	for line := range strings.Lines(maps) {
		f := strings.Fields(line)
		var start, end uintptr
		// Or the kernel would in time fill the gaps in again, to make huge pages.
		if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err == nil && len(f) >= 5 && f[4] == "0" && f[1] == "rw-p" {
			_, _, _ = unix.RawSyscall(unix.SYS_MADVISE, start, end-start, unix.MADV_NOHUGEPAGE) // advice may be refused
		}
	}
	debug.FreeOSMemory()
	pace()
}
