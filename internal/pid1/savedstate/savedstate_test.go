package savedstate

import (
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/linux/klog"
)

type fakeClock struct {
	date   time.Time
	uptime time.Duration
}

func (f *fakeClock) now() (time.Time, time.Duration) { return f.date, f.uptime }
func (f *fakeClock) step(by time.Duration) error     { f.date = f.date.Add(by); return nil }

func year(y int) time.Time { return time.Date(y, 1, 1, 0, 0, 0, 0, time.UTC) }

func put(t *testing.T, file, text string) {
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestTheSavedTimeOnlyStandsInForAClock(t *testing.T) {
	// As earlier releases wrote them.
	const in2001, in2040 = "seinit-clock 1\n1000000000\n", "seinit-clock 1\n2240000000\n"
	for name, c := range map[string]struct {
		atBoot, byDriver int // the driver is loaded before /data is mounted
		saved            string
		want             int
	}{
		"no clock":                    {1970, 0, in2040, 2040},
		"saved by an older image":     {1970, 0, in2001, 2026},
		"a damaged file":              {1970, 0, "seinit-clock 1\nsoon", 2026},
		"a right clock":               {2027, 0, in2040, 2027},
		"a right clock, as a module":  {1970, 2027, in2040, 2027},
		"a flat battery, as a module": {1970, 2000, in2040, 2040},
	} {
		sys := &fakeClock{date: year(c.atBoot)}
		s := savedClock{log: klog.New("", io.Discard), file: t.TempDir() + "/clock.saved", floor: year(2026), sys: sys}
		s.restore()
		if sys.date, sys.uptime = sys.date.Add(time.Minute), time.Minute; c.byDriver != 0 {
			sys.date = year(c.byDriver)
		}
		put(t, s.file, c.saved)
		if s.restore(); sys.date.Year() != c.want {
			t.Errorf("%s: the clock shows %v, want the year %d", name, sys.date, c.want)
		}
		sys.date = time.Unix(1900000000, 5)
		err := s.save()
		if got, _ := os.ReadFile(s.file); err != nil || string(got) != "seinit-clock 1\n1900000001\n" {
			t.Errorf("%s: saved %q, %v", name, got, err)
		}
	}
}

func TestEachBootGetsTheSeedOfTheLastAndLeavesAnother(t *testing.T) {
	dir, seen, last := t.TempDir(), map[string]bool{}, ""
	for boot := range 3 {
		s := savedSeed{log: klog.New("", io.Discard), file: dir + "/random.seed", pool: dir + "/pool"}
		put(t, s.pool, "")
		if used, again := s.restore(), s.restore(); used != (boot > 0) || again {
			t.Errorf("boot %d: used %v, and again %v", boot, used, again)
		}
		if got, _ := os.ReadFile(s.pool); string(got) != last {
			t.Errorf("boot %d: the kernel got %x, want %x", boot, got, last)
		}
		err := s.save()
		text, _ := os.ReadFile(s.file)
		if last = strings.TrimPrefix(string(text), "seinit-seed 1\n"); err != nil || len(last) != 32 || seen[last] {
			t.Fatalf("boot %d: saved %q, %v", boot, text, err)
		}
		seen[last] = true
	}
}
