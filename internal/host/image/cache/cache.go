// Package cache keeps the results of build stages in folders named by a hash
// of their inputs. Any number of processes may share one cache, and an entry
// appears whole or not at all.
package cache

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// inUse is how long after its last use an entry is safe from eviction.
	inUse = 30 * time.Minute
	// abandoned is the age at which a killed build's leftovers are removed.
	abandoned = 6 * time.Hour
)

// A Cache is a folder of entries.
type Cache struct {
	// Dir is an absolute path.
	Dir string
	// Limit is the size in bytes above which the least recently used go.
	Limit int64
}

// Key hashes a list of inputs.
func Key(inputs ...string) string {
	h := sha256.New()
	for _, s := range inputs {
		fmt.Fprintf(h, "%d:%s", len(s), s)
	}
	return hex.EncodeToString(h.Sum(nil)[:16])
}

// Lookup returns the folder of the entry, if there is one.
func (c Cache) Lookup(name string) (dir string, ok bool) {
	entry := filepath.Join(c.Dir, name)
	now := time.Now()
	// A cache that cannot be written to is still good for reading.
	_ = os.Chtimes(entry, now, now)
	dir = filepath.Join(entry, "data")
	_, err := os.Stat(dir)
	return dir, err == nil
}

// Get returns the folder of the entry, after having build fill it if it is new.
func (c Cache) Get(ctx context.Context, name string, build func(dir string) error) (string, error) {
	if dir, ok := c.Lookup(name); ok {
		return dir, nil
	}
	// The lock only saves doing the work twice; the rename is what is safe.
	lock := filepath.Join(c.Dir, ".lock-"+name)
	unlock, err := Lock(ctx, lock)
	if err != nil {
		return "", err
	}
	defer unlock()
	defer os.Remove(lock)
	if dir, ok := c.Lookup(name); ok {
		return dir, nil
	}

	tmp, err := os.MkdirTemp(c.Dir, ".new-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(tmp)
	data := filepath.Join(tmp, "data")
	if err := os.Mkdir(data, 0o755); err != nil {
		return "", err
	}
	if err := build(data); err != nil {
		return "", err
	}
	size := strconv.AppendInt(nil, diskUsage(data), 10)
	if err := os.WriteFile(filepath.Join(tmp, "size"), size, 0o644); err != nil {
		return "", err
	}
	err = os.Rename(tmp, filepath.Join(c.Dir, name))
	dir, ok := c.Lookup(name)
	if !ok {
		return "", fmt.Errorf("cache entry is damaged; remove %s: %w", filepath.Dir(dir), err)
	}
	c.trim(time.Now())
	return dir, nil
}

// Lock takes an exclusive lock on a file, which it creates. The lock ends with
// the process at the latest.
func Lock(ctx context.Context, name string) (unlock func(), err error) {
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(name, os.O_CREATE|os.O_RDWR, 0o644)
	if err != nil {
		return nil, err
	}
	// A blocking flock could not be cancelled.
	for {
		err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return func() { f.Close() }, nil
		}
		if errors.Is(err, syscall.EWOULDBLOCK) {
			select {
			case <-time.After(25 * time.Millisecond):
				continue
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		f.Close()
		return nil, fmt.Errorf("lock %s: %w", name, err)
	}
}

func diskUsage(dir string) (bytes int64) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var st syscall.Stat_t
		if syscall.Lstat(path, &st) == nil {
			bytes += st.Blocks * 512
		}
		return nil
	})
	return bytes
}

var temporary = regexp.MustCompile(`^\.(new|old|lock)-`)

// trim evicts entries down to the limit. What fails is tried again next time.
func (c Cache) trim(now time.Time) {
	type entry struct {
		path string
		used time.Time
		size int64
	}
	var entries []entry
	var total int64
	list, _ := os.ReadDir(c.Dir)
	for _, d := range list {
		path := filepath.Join(c.Dir, d.Name())
		info, err := d.Info()
		if err != nil {
			continue
		}
		if strings.HasPrefix(d.Name(), ".") {
			if temporary.MatchString(d.Name()) && now.Sub(info.ModTime()) > abandoned {
				_ = os.RemoveAll(path)
			}
			continue
		}
		text, _ := os.ReadFile(filepath.Join(path, "size"))
		size, err := strconv.ParseInt(string(text), 10, 64)
		if err != nil {
			continue // not an entry, so the user's
		}
		entries = append(entries, entry{path, info.ModTime(), size})
		total += size
	}
	slices.SortFunc(entries, func(a, b entry) int { return a.used.Compare(b.used) })
	for _, e := range entries {
		if total <= c.Limit || now.Sub(e.used) < inUse {
			return
		}
		// Renamed first, so that nobody finds half an entry.
		doomed := filepath.Join(c.Dir, ".old-"+filepath.Base(e.path))
		if os.Rename(e.path, doomed) == nil {
			_ = os.RemoveAll(doomed)
		}
		total -= e.size
	}
}
