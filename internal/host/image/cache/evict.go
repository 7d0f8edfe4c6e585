package cache

import (
	"context"
	"crypto/rand"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	// sizeFile has an entry's size in bytes. Whoever uses or builds the entry has a shared lock on it.
	sizeFile = "size"
	// lockedByUsers follows the size. An entry without it was made by a seinit that
	// takes no such lock and may still be running, so it stays if it was used recently.
	lockedByUsers = " locked by its users\n"
	recently      = 30 * time.Minute
	// abandoned is the age at which leftovers go that have no lock to tell by.
	abandoned = 6 * time.Hour
)

// A holder keeps entries from eviction, by this process and by any other.
type holder struct {
	mu     sync.Mutex
	locks  map[string]*os.File
	caches map[Cache]bool
}

type holderKey struct{}

var process holder

// Hold returns a context whose entries, from Get and Lookup, are safe from eviction
// until release. With any other context they are safe until the process ends.
// Within another Hold, it is the outer one that counts.
func Hold(ctx context.Context) (_ context.Context, release func()) {
	if holderOf(ctx) != &process {
		return ctx, func() {}
	}
	h := new(holder)
	return context.WithValue(ctx, holderKey{}, h), h.release
}

func holderOf(ctx context.Context) *holder {
	if h, ok := ctx.Value(holderKey{}).(*holder); ok {
		return h
	}
	return &process
}

func (h *holder) add(c Cache, lock *os.File) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.locks == nil {
		h.locks, h.caches = map[string]*os.File{}, map[Cache]bool{}
	}
	if old := h.locks[lock.Name()]; old != nil {
		old.Close()
	}
	h.locks[lock.Name()], h.caches[c] = lock, true
}

func (h *holder) release() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for lock := range maps.Values(h.locks) {
		// A child between its fork and its exec would keep the lock past a mere Close.
		_ = syscall.Flock(int(lock.Fd()), syscall.LOCK_UN)
		lock.Close()
	}
	for c := range h.caches {
		c.trim(time.Now())
	}
	h.locks, h.caches = nil, nil
}

// Discard removes an entry that has proved to be bad, even if it is in use.
func (c Cache) Discard(name string) { _ = os.RemoveAll(c.putAside(name)) }

// putAside renames an entry, so that nobody finds half of it.
func (c Cache) putAside(name string) (doomed string) {
	doomed = filepath.Join(c.Dir, ".old-"+rand.Text())
	_ = os.Rename(filepath.Join(c.Dir, name), doomed) // another process may have been first
	return doomed
}

// evict removes an entry, or the folder of a build, unless it is in use.
func (c Cache) evict(name string) (gone bool) {
	f, err := os.OpenFile(filepath.Join(c.Dir, name, sizeFile), os.O_RDWR, 0)
	if err != nil {
		return os.IsNotExist(err)
	}
	defer f.Close()
	if syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
		return false
	}
	// The entry may have been evicted and made again since the file was opened.
	opened, _ := f.Stat()
	if present, _ := os.Stat(f.Name()); !os.SameFile(opened, present) {
		return false
	}
	doomed := c.putAside(name)
	_ = syscall.Flock(int(f.Fd()), syscall.LOCK_UN)
	return os.RemoveAll(doomed) == nil
}

// trim evicts entries down to the limit, and removes what killed processes have
// left. What fails is tried again next time.
func (c Cache) trim(now time.Time) {
	type entry struct {
		name string
		used time.Time
		size int64
	}
	var entries []entry
	var total int64
	list, _ := os.ReadDir(c.Dir)
	for _, d := range list {
		info, err := d.Info()
		if err != nil {
			continue
		}
		name, age := d.Name(), now.Sub(info.ModTime())
		text, sizeErr := os.ReadFile(filepath.Join(c.Dir, name, sizeFile))
		number, locked := strings.CutSuffix(string(text), lockedByUsers)
		size, err := strconv.ParseInt(number, 10, 64)
		switch building := strings.HasPrefix(name, ".new-"); {
		case building && sizeErr == nil:
			if age > time.Minute { // by when its builder has the lock
				c.evict(name)
			}
		case strings.HasPrefix(name, ".old-"), (building || strings.HasPrefix(name, ".lock-")) && age > abandoned:
			_ = os.RemoveAll(filepath.Join(c.Dir, name))
		case err == nil: // anything else is the user's
			if total += size; locked || age > recently {
				entries = append(entries, entry{name, info.ModTime(), size})
			}
		}
	}
	slices.SortFunc(entries, func(a, b entry) int { return a.used.Compare(b.used) })
	for _, e := range entries {
		if total > c.Limit && c.evict(e.name) {
			total -= e.size
		}
	}
}
