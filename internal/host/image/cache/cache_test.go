package cache

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func fill(dir string) error { return os.WriteFile(filepath.Join(dir, "file"), []byte("whole"), 0o644) }

func TestConcurrentGetsBuildOnce(t *testing.T) {
	c := Cache{Dir: t.TempDir(), Limit: 1 << 20}
	var builds atomic.Int32
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			dir, err := c.Get(t.Context(), "a", func(dir string) error {
				builds.Add(1)
				return fill(dir)
			})
			if data, _ := os.ReadFile(filepath.Join(dir, "file")); err != nil || string(data) != "whole" {
				t.Errorf("got %q, %v", data, err)
			}
		})
	}
	wg.Wait()
	if builds.Load() != 1 {
		t.Errorf("built %d times", builds.Load())
	}
}

func TestFailedBuildLeavesNothing(t *testing.T) {
	c := Cache{Dir: t.TempDir()}
	cut := errors.New("cut off")
	_, err := c.Get(t.Context(), "a", func(dir string) error {
		if _, visible := c.Lookup(t.Context(), "a"); visible {
			t.Error("an unfinished entry is visible")
		}
		return errors.Join(fill(dir), cut)
	})
	if left, _ := os.ReadDir(c.Dir); !errors.Is(err, cut) || len(left) != 0 {
		t.Errorf("got %v, leaving %v", err, left)
	}
}

func TestAnEntryThatHasLostFilesIsMadeAgain(t *testing.T) {
	c := Cache{Dir: t.TempDir(), Limit: 1 << 20}
	for _, lost := range []string{sizeFile, "data"} {
		use(t, c, "a")()
		if err := os.RemoveAll(filepath.Join(c.Dir, "a", lost)); err != nil {
			t.Fatal(err)
		}
		use(t, c, "a")()
		wantEntries(t, c, "a")
	}
}

// use holds an entry, as another process would.
func use(t *testing.T, c Cache, name string) (release func()) {
	t.Helper()
	ctx, release := Hold(t.Context())
	if _, err := c.Get(ctx, name, fill); err != nil {
		t.Fatal(err)
	}
	return release
}

func wantEntries(t *testing.T, c Cache, want ...string) {
	t.Helper()
	var got []string
	list, _ := os.ReadDir(c.Dir)
	for _, d := range list {
		got = append(got, d.Name())
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the cache has %q, want %q", got, want)
	}
}

func TestTheLimitHoldsAndSparesWhatIsInUse(t *testing.T) {
	c := Cache{Dir: t.TempDir(), Limit: 1 << 20}
	releaseA := use(t, c, "a")
	c.Limit = diskUsage(filepath.Join(c.Dir, "a")) * 2
	for _, name := range []string{"b", "c", "d"} {
		use(t, c, name)()
	}
	wantEntries(t, c, "a", "d")
	releaseD, releaseE := use(t, c, "d"), use(t, c, "e")
	wantEntries(t, c, "a", "d", "e")
	releaseD()
	wantEntries(t, c, "a", "e")
	releaseA()
	releaseE()
	use(t, c, "a")() // and so e is the least recently used
	use(t, c, "f")()
	wantEntries(t, c, "a", "f")
}

func TestTheOuterHoldCounts(t *testing.T) {
	c := Cache{Dir: t.TempDir()}
	outer, releaseOuter := Hold(t.Context())
	inner, releaseInner := Hold(outer)
	if _, err := c.Get(inner, "a", fill); err != nil {
		t.Fatal(err)
	}
	releaseInner()
	wantEntries(t, c, "a")
	releaseOuter()
	wantEntries(t, c)
}

func TestNothingVanishesUnderItsUser(t *testing.T) {
	c := Cache{Dir: t.TempDir()}
	var wg sync.WaitGroup
	for i := range 8 {
		wg.Go(func() {
			for j := range 50 {
				ctx, release := Hold(t.Context())
				dir, err := c.Get(ctx, string(rune('a'+(i+j)%3)), fill)
				c.trim(time.Now())
				if data, _ := os.ReadFile(filepath.Join(dir, "file")); err != nil || string(data) != "whole" {
					t.Errorf("got %q, %v", data, err)
				}
				release()
			}
		})
	}
	wg.Wait()
	c.trim(time.Now())
	wantEntries(t, c)
}

func TestTrimTellsAKilledBuildFromARunningOne(t *testing.T) {
	c := Cache{Dir: t.TempDir(), Limit: 1 << 20}
	killed := filepath.Join(c.Dir, ".new-killed")
	if err := errors.Join(os.Mkdir(killed, 0o755), os.WriteFile(filepath.Join(killed, sizeFile), nil, 0o644)); err != nil {
		t.Fatal(err)
	}
	_, err := c.Put(t.Context(), "a", func(dir string) error {
		c.trim(time.Now().Add(2 * abandoned))
		return fill(dir)
	})
	if err != nil {
		t.Fatal(err)
	}
	wantEntries(t, c, "a")
}

func TestAnEntryWhoseUsersTakeNoLockIsSparedForAWhile(t *testing.T) {
	c := Cache{Dir: t.TempDir(), Limit: 1 << 20}
	use(t, c, "a")()
	if err := os.WriteFile(filepath.Join(c.Dir, "a", sizeFile), []byte("9999999"), 0o644); err != nil {
		t.Fatal(err)
	}
	c.trim(time.Now())
	wantEntries(t, c, "a")
	c.trim(time.Now().Add(2 * recently))
	wantEntries(t, c)
}

func TestTheLimitOfBuilds(t *testing.T) {
	for text, want := range map[string]int64{"": 2 << 30, "10GiB": 10 << 30, "500 MB": 500e6, "5": 0, "much": 0, "-1GiB": 0} {
		t.Setenv("SEINIT_CACHE_LIMIT", text)
		if root, err := Root(t.TempDir()); (err != nil) != (want == 0) || Builds(root).Limit != want {
			t.Errorf("%q is %d, %v", text, Builds(root).Limit, err)
		}
	}
}

func TestTrimLeavesWhatIsNoEntry(t *testing.T) {
	c := Cache{Dir: t.TempDir(), Limit: -1}
	for _, name := range []string{".git", "mine"} {
		if err := os.Mkdir(filepath.Join(c.Dir, name), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	c.trim(time.Now().Add(2 * abandoned))
	if left, _ := os.ReadDir(c.Dir); len(left) != 2 {
		t.Errorf("left %v", left)
	}
}

func TestWaitingForALockCanBeCancelled(t *testing.T) {
	name := filepath.Join(t.TempDir(), "lock")
	unlock, err := Lock(t.Context(), name)
	if err != nil {
		t.Fatal(err)
	}
	defer unlock()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Lock(ctx, name); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestAValueIsComputedOnceUnlessItIsDamaged(t *testing.T) {
	c, calls := Cache{Dir: t.TempDir(), Limit: 1 << 20}, 0
	get := func(wantCalls int) {
		t.Helper()
		got, err := Value(t.Context(), c, "a", func() ([]string, error) { calls++; return []string{"x"}, nil })
		if err != nil || !slices.Equal(got, []string{"x"}) || calls != wantCalls {
			t.Errorf("got %q, %v, after %d calls", got, err, calls)
		}
	}
	get(1)
	get(1)
	if err := os.Truncate(filepath.Join(c.Dir, "a/data/value"), 3); err != nil {
		t.Fatal(err)
	}
	get(2)
}
