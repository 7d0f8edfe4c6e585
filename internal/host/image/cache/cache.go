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
	"syscall"
	"time"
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

// Lookup returns the folder of the entry, if there is one, and holds it.
func (c Cache) Lookup(ctx context.Context, name string) (dir string, ok bool) {
	entry := filepath.Join(c.Dir, name)
	f, err := os.Open(filepath.Join(entry, sizeFile))
	if err != nil {
		return "", false
	}
	// An eviction has the lock only while it renames. Where locks fail, they fail for it too.
	_ = syscall.Flock(int(f.Fd()), syscall.LOCK_SH)
	opened, _ := f.Stat()
	present, _ := os.Stat(f.Name())
	dir = filepath.Join(entry, "data")
	if _, err := os.Stat(dir); err != nil || !os.SameFile(opened, present) {
		f.Close()
		return "", false
	}
	holderOf(ctx).add(c, f)
	now := time.Now()
	_ = os.Chtimes(entry, now, now) // a cache that cannot be written to is still good for reading
	return dir, true
}

// Get returns the folder of the entry, after having build fill it if it is new.
// The entry is then held: see Hold.
func (c Cache) Get(ctx context.Context, name string, build func(dir string) error) (string, error) {
	if dir, ok := c.Lookup(ctx, name); ok {
		return dir, nil
	}
	done, err := c.Claim(ctx, name)
	if err != nil {
		return "", err
	}
	defer done()
	if dir, ok := c.Lookup(ctx, name); ok {
		return dir, nil
	}
	return c.Put(ctx, name, build)
}

// Claim waits until nobody else is making the entry. It only saves doing the work twice.
func (c Cache) Claim(ctx context.Context, name string) (done func(), err error) {
	lock := filepath.Join(c.Dir, ".lock-"+name)
	unlock, err := Lock(ctx, lock)
	if err != nil {
		return nil, err
	}
	return func() { _ = os.Remove(lock); unlock() }, nil
}

// Put has build fill a folder, which becomes the entry unless there is one by then.
func (c Cache) Put(ctx context.Context, name string, build func(dir string) error) (string, error) {
	tmp, err := os.MkdirTemp(c.Dir, ".new-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(tmp)
	size, err := os.Create(filepath.Join(tmp, sizeFile))
	if err != nil {
		return "", err
	}
	defer size.Close()
	_ = syscall.Flock(int(size.Fd()), syscall.LOCK_SH) // as in Lookup
	data := filepath.Join(tmp, "data")
	if err := os.Mkdir(data, 0o755); err != nil {
		return "", err
	}
	if err := build(data); err != nil {
		return "", err
	}
	if _, err := fmt.Fprint(size, diskUsage(tmp), lockedByUsers); err != nil {
		return "", err
	}
	_ = os.Rename(tmp, filepath.Join(c.Dir, name)) // which fails if there is one
	dir, ok := c.Lookup(ctx, name)
	if !ok { // what is in its place has lost some files
		c.Discard(name)
		err = os.Rename(tmp, filepath.Join(c.Dir, name))
		if dir, ok = c.Lookup(ctx, name); !ok {
			return "", fmt.Errorf("cannot make the cache's entry %s: %w", filepath.Join(c.Dir, name), err)
		}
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
		if syscall.Lstat(path, &st) != nil {
			return nil
		}
		if st.Mode&syscall.S_IFMT == syscall.S_IFREG {
			st.Blocks /= int64(max(st.Nlink, 1)) // each name has its share
		}
		bytes += st.Blocks * 512
		return nil
	})
	return bytes
}
