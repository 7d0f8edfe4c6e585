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

	"github.com/seinit/seinit/internal/host/hosttool"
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
	for _, name := range names {
		if !validName.MatchString(name) {
			return nil, fmt.Errorf("%q is not the name of a package", name)
		}
	}
	if err := checkRelease(opts.Release); err != nil {
		return nil, err
	}
	var pins Lock
	if opts.Pinned != "" {
		var err error
		if pins, err = ReadLock(opts.Pinned); err != nil {
			return nil, err
		}
	}
	release := cmp.Or(opts.Release, pins.Release(), Default)
	state := filepath.Join(opts.Dir, "apt-"+opts.Arch+"-"+release)
	if opts.Sources != "" {
		state = filepath.Join(opts.Dir, "apt-"+opts.Arch+"-"+cache.Key(opts.Sources))
	}
	unlock, err := cache.Lock(ctx, filepath.Join(state, "busy"))
	if err != nil {
		return nil, err
	}
	defer unlock()
	f := fetcher{
		Options: opts,
		apt:     apt{dir: state, arch: opts.Arch, release: release, sources: opts.Sources},
		store:   cache.Cache{Dir: filepath.Join(opts.Dir, "packages"), Limit: cacheLimit},
	}
	if opts.Pinned != "" {
		return f.pinned(ctx, pins, names)
	}
	record := filepath.Join(state, "packages.lock")
	if known, err := ReadLock(record); err == nil && !opts.Update {
		set, err := f.latest(ctx, record, known, names)
		// Debian drops a version once there is a newer one, so start afresh.
		if err == nil || ctx.Err() != nil {
			return set, err
		}
	}
	return f.latest(ctx, record, Lock{opts.Arch, map[string]Package{}}, names)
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
	wanted, missing := pins.closure(names)
	if len(missing) > 0 {
		return nil, fmt.Errorf("%s does not pin %s, which this image needs", f.Pinned, strings.Join(missing, ", "))
	}
	set, err := f.unpack(ctx, wanted)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.Pinned, err)
	}
	return set, nil
}

// latest adds to known the newest versions of what it lacks, and saves it.
func (f *fetcher) latest(ctx context.Context, record string, known Lock, names []string) (*Set, error) {
	wanted, missing := known.closure(names)
	if len(missing) == 0 {
		return f.unpack(ctx, wanted)
	}
	for len(missing) > 0 {
		if err := f.update(ctx); err != nil {
			return nil, err
		}
		found, err := f.apt.show(ctx, missing)
		if err != nil {
			return nil, err
		}
		maps.Copy(known.Packages, found)
		wanted, missing = known.closure(names)
	}
	set, err := f.unpack(ctx, wanted)
	if err != nil {
		return nil, err
	}
	return set, hosttool.Replace(record, func(out *os.File) error {
		_, err := out.WriteString(known.String())
		return err
	})
}

func (f *fetcher) update(ctx context.Context) error {
	if !f.apt.updated {
		f.Progress("Fetching Debian's package lists for %s", f.Arch)
	}
	return f.apt.update(ctx)
}

func (f *fetcher) unpack(ctx context.Context, wanted Lock) (*Set, error) {
	if err := wanted.agree(f.Release, cmp.Or(f.Sources, "the archive")); err != nil {
		return nil, err
	}
	set := &Set{wanted, map[string]string{}}
	for _, name := range slices.Sorted(maps.Keys(wanted.Packages)) {
		p := wanted.Packages[name]
		dir, err := f.store.Get(ctx, name+"-"+p.SHA256, func(dir string) error {
			if err := f.update(ctx); err != nil {
				return err
			}
			f.Progress("Fetching %s %s", p.Name, p.Version)
			return f.apt.download(ctx, p, dir)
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
		for _, p := range []string{pattern, "usr/" + pattern} {
			// Through an fs.FS, so that the cache's own path is no pattern.
			if matches, _ := fs.Glob(os.DirFS(s.dirs[name]), p); len(matches) > 0 {
				return s.dirs[name], matches[0]
			}
		}
	}
	return "", ""
}

// Library returns the host path of a shared library that one of the packages has.
func (s *Set) Library(soname string) (path string, ok bool) {
	for _, name := range slices.Sorted(maps.Keys(s.Packages)) {
		// Android's tools keep their libraries in a folder of their own.
		for _, dir := range []string{"lib/*-linux-gnu*/", "lib/*-linux-gnu*/android/"} {
			if _, match := s.glob([]string{name}, dir+soname); match != "" {
				path, err := s.Find(name, match)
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
