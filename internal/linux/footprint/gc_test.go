package footprint

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

var sink []byte

func residentKiB(t *testing.T, key string) (size int) {
	t.Helper()
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), key+":")
	if _, err := fmt.Sscan(rest, &size); err != nil {
		t.Fatal(err)
	}
	return size
}

// churn makes 512 MiB of garbage, and returns the collections that it took.
func churn() uint32 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for range 32 << 10 {
		sink = make([]byte, 16<<10)
		sink[0] = 1
		runtime.Gosched() // as a daemon does, between requests
	}
	runtime.ReadMemStats(&after)
	return after.NumGC - before.NumGC
}

func TestLifeOfADaemon(t *testing.T) {
	PaceGC()
	if n := churn(); n < 10 {
		t.Errorf("%d collections: garbage piles up", n)
	}
	// More than the first limit, which must give way.
	live := make([]byte, 4*bootGarbage)
	if n := churn(); n > 100 {
		t.Errorf("%d collections with %d MiB alive: the limit does not follow the heap", n, len(live)>>20)
	}
	runtime.KeepAlive(live)

	busy := residentKiB(t, "VmRSS")
	Trim()
	if trimmed := residentKiB(t, "VmRSS"); trimmed > busy/2 {
		t.Errorf("%d KiB resident when busy, and %d when trimmed", busy, trimmed)
	}
}

func TestTrimSoonWaitsUntilTheWorkStops(t *testing.T) {
	collections := func() uint32 {
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return m.NumForcedGC
	}
	synctest.Test(t, func(t *testing.T) {
		before := collections()
		sink = make([]byte, 2*firstWorthwhile)
		for range 10 {
			TrimSoon()
			time.Sleep(trimDelay / 2)
		}
		busy := collections()
		time.Sleep(3 * trimDelay)
		trimmed := collections()
		TrimSoon() // with no garbage to speak of
		time.Sleep(3 * trimDelay)
		if idle := collections(); busy != before || trimmed != before+1 || idle != trimmed {
			t.Errorf("collections: %d at work, %d when idle, %d for nothing; want 0, 1 and 0", busy-before, trimmed-busy, idle-trimmed)
		}
	})
}
