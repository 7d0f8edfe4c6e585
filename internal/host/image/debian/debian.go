// Package debian fetches and unpacks Debian packages for another architecture,
// without root. The versions chosen once are kept until an update is asked
// for, so that later builds are the same and need no network.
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

	"github.com/seinit/seinit/internal/host/image/cache"
)

// cacheLimit has room for about ten unpacked kernels.
const cacheLimit = 4 << 30

// Options says where packages come from and where they are kept.
type Options struct {
	// Dir is the absolute path of the cache.
	Dir string
	// Arch is Debian's name of the architecture.
	Arch string
	// Release is one of Releases. If it is empty, Pinned or Sources decides, or else it is Default.
	Release string
	// Sources is an apt sources file to use in place of the release's own.
	Sources string
	// Pinned is a packages.lock that dictates every version.
	Pinned string
	// Lock, unless Pinned is set, is a product's seinit.lock. Its versions are used, and those that it lacks are added.
	Lock string
	// Whole names packages that are wanted with all that they need in order to run. It takes Lock or Pinned.
	Whole []string
	// Update forgets the versions chosen before.
	Update bool
	// Progress is told of each download.
	Progress func(format string, args ...any)
}

// A Set is some unpacked packages.
type Set struct {
	Lock
	dirs map[string]string
}

// Fetch returns the named packages and the libraries that they need.
func Fetch(ctx context.Context, opts Options, names []string) (*Set, error) {
	opts.Whole = slices.Compact(slices.Sorted(slices.Values(opts.Whole)))
	for _, name := range slices.Concat(names, opts.Whole) {
		if !ValidName(name) {
			return nil, fmt.Errorf("%q is not the name of a package", name)
		}
	}
	if err := checkRelease(opts.Release); err != nil {
		return nil, err
	}
	pins, err := opts.readPins()
	if err != nil {
		return nil, err
	}
	release := cmp.Or(opts.Release, pins.Release(), Default)
	state := filepath.Join(opts.Dir, "apt-"+opts.Arch+"-"+release)
	if opts.Sources != "" {
		if opts.Sources, err = filepath.Abs(opts.Sources); err != nil {
			return nil, err
		}
		state = filepath.Join(opts.Dir, "apt-"+opts.Arch+"-"+cache.Key(opts.Sources))
	}
	unlock, err := cache.Lock(ctx, filepath.Join(state, "busy"))
	if err != nil {
		return nil, err
	}
	defer unlock()
	f := fetcher{
		Options: opts,
		apt:     apt{dir: state, arch: opts.Arch, release: release, sources: opts.Sources, progress: opts.Progress},
		store:   cache.Cache{Dir: filepath.Join(opts.Dir, "packages"), Limit: cacheLimit},
	}
	if opts.Pinned != "" {
		return f.pinned(ctx, pins, names)
	}
	record := filepath.Join(state, "packages.lock")
	known, err := ReadLock(record)
	if err != nil || opts.Update {
		known = newLock(opts.Arch)
	}
	if opts.Lock != "" {
		return f.locked(ctx, pins, known, names)
	}
	before := len(known.Packages)
	set, err := f.latest(ctx, known, names)
	// Debian drops a version once there is a newer one, so start afresh.
	if err != nil && before > 0 && ctx.Err() == nil {
		known, before = newLock(opts.Arch), 0
		set, err = f.latest(ctx, known, names)
	}
	if err != nil || len(known.Packages) == before {
		return set, err
	}
	return set, writeLock(record, known.String())
}

func (o Options) readPins() (Lock, error) {
	if o.Pinned != "" {
		return ReadLock(o.Pinned)
	}
	locks, err := readLocks(o.Lock)
	if i := o.lockFor(locks); i >= 0 {
		return locks[i], nil
	}
	return newLock(o.Arch), err
}

type fetcher struct {
	Options
	apt   apt
	store cache.Cache
}

func (f *fetcher) pinned(ctx context.Context, pins Lock, names []string) (*Set, error) {
	if err := pins.agree(f.Release, f.Pinned); err != nil {
		return nil, err
	}
	if pins.Arch != f.Arch {
		return nil, fmt.Errorf("%s pins packages for %s, but the board is %s", f.Pinned, pins.Arch, f.Arch)
	}
	if !slices.Equal(pins.Named, f.Whole) {
		return nil, fmt.Errorf("%s is of an image with the whole packages %q, and this one has %q", f.Pinned, pins.Named, f.Whole)
	}
	wanted, missing := pins.wanted(names)
	if len(missing) > 0 {
		return nil, fmt.Errorf("%s does not pin %s, which this image needs", f.Pinned, strings.Join(missing, ", "))
	}
	set, err := f.unpack(ctx, wanted)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.Pinned, err)
	}
	return set, nil
}

// latest adds to known the newest versions of what it lacks. Whole packages must suit each
// other, so if the list of those has changed, all that it brings are chosen anew.
func (f *fetcher) latest(ctx context.Context, known Lock, names []string) (*Set, error) {
	if !slices.Equal(known.Named, f.Whole) {
		if known.Named, known.Whole = f.Whole, nil; len(f.Whole) > 0 {
			if err := f.apt.update(ctx); err != nil {
				return nil, err
			}
			found, err := f.apt.resolve(ctx, f.Whole)
			if err != nil {
				return nil, err
			}
			maps.Copy(known.Packages, found)
			known.Whole = slices.Sorted(maps.Keys(found))
		}
	}
	for {
		wanted, missing := known.wanted(names)
		if len(missing) == 0 {
			return f.unpack(ctx, wanted)
		}
		if err := f.apt.update(ctx); err != nil {
			return nil, err
		}
		found, err := f.apt.show(ctx, missing)
		if err != nil {
			return nil, err
		}
		maps.Copy(known.Packages, found)
	}
}

func (f *fetcher) unpack(ctx context.Context, wanted Lock) (*Set, error) {
	if err := wanted.agree(f.Release, cmp.Or(f.Sources, "the archive")); err != nil {
		return nil, err
	}
	set := &Set{wanted, map[string]string{}}
	for _, name := range slices.Sorted(maps.Keys(wanted.Packages)) {
		p := wanted.Packages[name]
		entry, whole := name+"-"+p.SHA256, slices.Contains(wanted.Whole, name)
		if whole {
			entry += "-whole"
		}
		dir, err := f.store.Get(ctx, entry, func(dir string) error {
			if err := f.apt.update(ctx); err != nil {
				return err
			}
			f.Progress("Fetching %s %s", p.Name, p.Version)
			return f.apt.download(ctx, p, dir, whole)
		})
		if err != nil {
			return nil, err
		}
		set.dirs[name] = dir
	}
	return set, nil
}

// Find returns the host path of the first file that matches a pattern in the
// named package or those that it needs. Debian is moving files into /usr, so
// it looks there too. Symlinks are followed, from one package into another.
func (s *Set) Find(name, pattern string) (string, error) {
	order := s.family(name)
	wanted := strings.TrimPrefix(filepath.Clean("/"+pattern), "/")
	for range 8 {
		dir, match := s.glob(order, wanted)
		if match == "" {
			break
		}
		target, err := os.Readlink(filepath.Join(dir, match))
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return filepath.Join(dir, match), nil
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join("/", filepath.Dir(match), target)
		}
		wanted = target[1:]
	}
	return "", fmt.Errorf("package %s has no file %s", name, pattern)
}

// Glob returns the paths in a package that match a pattern, there or in /usr. No match is an error.
func (s *Set) Glob(name, pattern string) ([]string, error) {
	for _, p := range []string{pattern, "usr/" + pattern} {
		// Through an fs.FS, so that the cache's own path is no pattern.
		if matches, _ := fs.Glob(os.DirFS(s.dirs[name]), p); len(matches) > 0 {
			return matches, nil
		}
	}
	return nil, fmt.Errorf("package %s has no file %s", name, pattern)
}

// family names a package, and then all that it needs.
func (s *Set) family(name string) []string {
	within, _ := s.closure([]string{name})
	delete(within.Packages, name)
	return append([]string{name}, slices.Sorted(maps.Keys(within.Packages))...)
}

// Dirs returns the folders in which a package, and those that it needs, are unpacked.
func (s *Set) Dirs(name string) (dirs []string) {
	for _, member := range s.family(name) {
		dirs = append(dirs, s.dirs[member])
	}
	return dirs
}

func (s *Set) glob(packages []string, pattern string) (dir, match string) {
	for _, name := range packages {
		if matches, err := s.Glob(name, pattern); err == nil {
			return s.dirs[name], matches[0]
		}
	}
	return "", ""
}

// Library returns the host path of a shared library that one of the packages has.
func (s *Set) Library(soname string) (path string, ok bool) {
	for _, name := range slices.Sorted(maps.Keys(s.Packages)) {
		// Android's tools and systemd keep their libraries in folders of their own.
		for _, dir := range []string{"lib/*-linux-gnu*/", "lib/*-linux-gnu*/android/", "lib/*-linux-gnu*/systemd/"} {
			if matches, err := s.Glob(name, dir+soname); err == nil {
				path, err := s.Find(name, matches[0])
				return path, err == nil
			}
		}
	}
	return "", false
}

// Owner returns the package that a host path lies in.
func (s *Set) Owner(file string) (Package, bool) {
	for name, dir := range s.dirs {
		if strings.HasPrefix(file, dir+"/") {
			return s.Packages[name], true
		}
	}
	return Package{}, false
}

// Copyright returns a package's licence terms. It may share its folder of documents with another.
func (s *Set) Copyright(name string) ([]byte, error) {
	const docs = "usr/share/doc/"
	if other, err := os.Readlink(filepath.Join(s.dirs[name], docs, name)); err == nil {
		name = filepath.Base(other)
	}
	if s.dirs[name] == "" {
		return nil, fmt.Errorf("it is in the package %s", name)
	}
	return os.ReadFile(filepath.Join(s.dirs[name], docs, name, "copyright"))
}
