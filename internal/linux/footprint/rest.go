package footprint

import (
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/source"
)

// Less garbage than this is not worth a collection. The first one has to pay for the
// collector's own tables, which take a few hundred KiB and stay.
const (
	firstWorthwhile = 1 << 20
	worthwhile      = 128 << 10
)

var rest struct {
	sync.Mutex
	allocated uint64 // in all, at the last collection that Rest made
	noHuge    sync.Once
	paced     sync.Once

	worked, due atomic.Bool
}

// Rest gives back the garbage that the work so far has left.
func Rest() {
	rest.Lock()
	defer rest.Unlock()
	rest.noHuge.Do(refuseHugePages)
	m := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/cycles/total:gc-cycles"}}
	metrics.Read(m)
	if garbage := m[0].Value.Uint64() - rest.allocated; garbage >= firstWorthwhile || m[1].Value.Uint64() > 0 && garbage >= worthwhile {
		rest.allocated += garbage
		refuseHugePages() // the work may have added mappings
		debug.FreeOSMemory()
	}
	pace()
}

// refuseHugePages keeps the kernel from filling in, in time, the gaps in the runtime's mappings.
func refuseHugePages() {
	maps, _ := source.ReadFile("/proc/self/maps") // without it, huge pages may come back
	var f []string
	for line := range strings.Lines(maps) {
		if f = source.AppendFields(f[:0], line); len(f) < 5 || f[4] != "0" || f[1] != "rw-p" {
			continue
		}
		from, to, _ := strings.Cut(f[0], "-")
		start, _ := strconv.ParseUint(from, 16, 64)
		end, _ := strconv.ParseUint(to, 16, 64)
		_, _, _ = unix.RawSyscall(unix.SYS_MADVISE, uintptr(start), uintptr(end-start), unix.MADV_NOHUGEPAGE) // advice may be refused
	}
}

// NoHugePages is for a process that starts no other, which would inherit the setting. It need not rest for that alone.
func NoHugePages() { _ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) } // a kernel may have none

// lull is how long there has to be no work, so that a run of small jobs shares one Rest.
const lull = 300 * time.Millisecond

// RestSoon calls Rest once it has itself not been called for a while. It is cheap enough for every request.
func RestSoon() {
	if rest.due.CompareAndSwap(false, true) {
		time.AfterFunc(lull, restIfQuiet)
	} else {
		rest.worked.Store(true)
	}
}

func restIfQuiet() {
	if rest.worked.Swap(false) {
		rest.paced.Do(pace) // a daemon that never rests must not keep the allowance of its boot
		time.AfterFunc(lull, restIfQuiet)
		return
	}
	rest.due.Store(false)
	Rest()
}
