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

// Rest gives back what the work so far has left: garbage, and the pages of the
// program's own file, most of which only the boot needed. Those stay in the
// kernel's cache for as long as it has no better use for the memory.
func Rest() {
	maps, _ := source.ReadFile("/proc/self/maps") // without it, only the garbage goes
	var program [][2]uintptr
	for line := range strings.Lines(maps) {
		f := strings.Fields(line)
		var start, end uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err != nil || len(f) < 5 {
			continue
		}
		switch mode, ofFile := f[1], f[4] != "0"; {
		case ofFile && (mode == "r-xp" || mode == "r--p"):
			program = append(program, [2]uintptr{start, end})
		case !ofFile && mode == "rw-p":
			// Or the kernel would in time fill the gaps in again, to make huge pages.
			advise(start, end, unix.MADV_NOHUGEPAGE)
		}
	}
	debug.FreeOSMemory()
	pace()
	for _, r := range program {
		advise(r[0], r[1], unix.MADV_DONTNEED)
	}
}

func advise(start, end, advice uintptr) {
	_, _, _ = unix.RawSyscall(unix.SYS_MADVISE, start, end-start, advice) // advice may be refused
}
