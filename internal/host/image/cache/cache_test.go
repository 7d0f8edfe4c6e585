package cache

import (
	"context"
	"errors"
	"os"
	"path/filepath"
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
		if _, visible := c.Lookup("a"); visible {
			t.Error("an unfinished entry is visible")
		}
		return errors.Join(fill(dir), cut)
	})
	if left, _ := os.ReadDir(c.Dir); !errors.Is(err, cut) || len(left) != 0 {
		t.Errorf("got %v, leaving %v", err, left)
	}
}

func TestTrimEvictsTheLeastRecentlyUsed(t *testing.T) {
	c := Cache{Dir: t.TempDir(), Limit: 1 << 20}
	now := time.Now()
	if err := os.Mkdir(filepath.Join(c.Dir, ".new-killed"), 0o755); err != nil {
		t.Fatal(err)
	}
	ages := map[string]time.Duration{"oldest": 3 * inUse, "old": 2 * inUse, "running": 0}
	var size int64
	for name := range ages {
		dir, err := c.Get(t.Context(), name, fill)
		if err != nil {
			t.Fatal(err)
		}
		size = diskUsage(dir)
	}
	ages[".new-killed"] = 2 * abandoned
	for name, age := range ages {
		if err := os.Chtimes(filepath.Join(c.Dir, name), now, now.Add(-age)); err != nil {
			t.Fatal(err)
		}
	}
	for _, step := range []struct {
		limit int64
		left  int
		first string
	}{{2 * size, 2, "old"}, {0, 1, "running"}} {
		c.Limit = step.limit
		c.trim(now)
		if left, _ := os.ReadDir(c.Dir); len(left) != step.left || left[0].Name() != step.first || left[len(left)-1].Name() != "running" {
			t.Errorf("limit %d left %v", step.limit, left)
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
	c.trim(time.Now().Add(2 * (abandoned + inUse)))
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
