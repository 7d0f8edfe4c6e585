package debian

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/pkg/source"
)

// readLocks reads a product's lock, which is a packages.lock for each architecture and release, one after another.
func readLocks(file string) ([]Lock, error) {
	text, err := source.ReadFile(file)
	if file == "" || errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return parseLocks(file, text)
}

// lockFor returns the index of the lock that suits the options, or -1.
func (o Options) lockFor(locks []Lock) int {
	return slices.IndexFunc(locks, func(l Lock) bool { return l.Arch == o.Arch && (o.Release == "" || l.Release() == o.Release) })
}

// locked takes the versions in a product's lock, own, and adds to it those that it lacks.
// For those it prefers known, the versions that this host has chosen before.
func (f *fetcher) locked(ctx context.Context, own, known Lock, names []string) (*Set, error) {
	if f.Update {
		own, known = newLock(f.Arch), newLock(f.Arch)
	}
	with := func(more map[string]Package) Lock {
		l := own
		l.Packages = map[string]Package{}
		maps.Copy(l.Packages, more)
		maps.Copy(l.Packages, own.Packages)
		return l
	}
	set, err := f.latest(ctx, with(known.Packages), names)
	if err != nil && ctx.Err() == nil && len(known.Packages) > 0 {
		set, err = f.latest(ctx, with(nil), names)
	}
	if errors.Is(err, errFetch) {
		return nil, fmt.Errorf("%s: %w\nDebian drops a version once there is a newer one; --update takes the newest", f.Lock, err)
	} else if err != nil {
		return nil, err
	}
	// What another board of this architecture needs stays, and so does what this host needs.
	if set.Named != nil {
		for _, name := range own.Whole {
			delete(own.Packages, name)
		}
		own.Named, own.Whole = set.Named, set.Whole
	}
	maps.Copy(own.Packages, set.Packages)
	return set, f.save(ctx, own)
}

func (f *fetcher) save(ctx context.Context, own Lock) error {
	// Builds for other architectures may be at work too.
	unlock, err := cache.Lock(ctx, filepath.Join(f.Dir, "products"))
	if err != nil {
		return err
	}
	defer unlock()
	locks, err := readLocks(f.Lock)
	if err != nil {
		return err
	}
	if i := f.lockFor(locks); i < 0 {
		locks = append(locks, own)
	} else if locks[i].String() != own.String() {
		locks[i] = own
	} else {
		return nil
	}
	slices.SortStableFunc(locks, func(a, b Lock) int { return cmp.Compare(a.Arch, b.Arch) })
	var texts []string
	for _, l := range locks {
		texts = append(texts, l.String())
	}
	return writeLock(f.Lock, strings.Join(texts, "\n"))
}

func writeLock(file, text string) error {
	return hosttool.Replace(file, func(out *os.File) error {
		_, err := out.WriteString(text)
		return err
	})
}
