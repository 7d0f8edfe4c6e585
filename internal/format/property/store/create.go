package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/trie"
)

type property struct{ name, value string }

// Create makes the folder, with an area for each context of index and the given
// valid properties in them. The umask must let others read and search.
//
// Under Android's policy most of some 200 areas start empty, and each costs five
// system calls. Those are left to Finish.
func Create(opts Options, index *trie.Index, values map[string]string) (*Store, error) {
	s := &Store{opts: opts, mode: 0o444, index: index, slots: make(map[string]*slot, len(index.Contexts()))}
	if os.Geteuid() != 0 {
		// Only root could open a read-only file again in order to map it.
		s.mode = 0o644
	}
	if opts.Creating == nil {
		s.opts.Creating = func(_ string, f func() error) error { return f() }
	}
	if err := s.opts.Creating(DirContext, func() error { return os.Mkdir(opts.Dir, 0o711) }); err != nil {
		return nil, err
	}
	groups, largest := group(index, values)
	s.size = areaSize(largest)

	var empty []*slot
	for _, sl := range s.addSlots(index) {
		if groups[sl.context] == nil {
			empty = append(empty, sl)
		}
	}
	err := s.inDir(func(dir int) error {
		s.createFilled(dir, groups, largest)
		var start []byte
		s.indexFile, start = trie.NewFile(index)
		return errors.Join(
			s.create(dir, serialFile, SerialContext, area.Header(), s.size),
			s.create(dir, indexFile, IndexContext, start, s.indexFile.Size))
	})
	if err == nil {
		s.serial, err = s.mapped.area(opts.Dir+"/"+serialFile, s.size)
	}
	s.finish = sync.OnceFunc(func() {
		if err := s.inDir(func(dir int) error { s.createEmpty(dir, empty); return nil }); err != nil {
			opts.Log.Errorf("cannot make the empty property areas: %v", err)
		}
		empty = nil
	})
	return s, err
}

// Finish returns when every area exists. No reader of bionic's may start before.
func (s *Store) Finish() { s.finish() }

// group sorts values by context, and returns the most space that one context
// can need. A map's random order suits the areas, whose search trees a sorted
// order would turn into lists.
func group(index *trie.Index, values map[string]string) (groups map[string][]property, largest int) {
	groups = map[string][]property{}
	for name, value := range values {
		context, _ := index.Lookup(name)
		groups[context] = append(groups[context], property{name, value})
	}
	for _, props := range groups {
		need := area.Overhead
		for _, p := range props {
			need += area.Cost(p.name, p.value)
		}
		largest = max(largest, need)
	}
	return groups, largest
}

// areaSize returns Android's larger size for areas, doubled until the boot's own
// properties leave a quarter free. It is fixed before the stored properties can
// be read, and unused pages cost nothing.
func areaSize(need int) int {
	size := area.LargeSize
	for need > size/4*3 && size < area.MaxSize {
		size *= 2
	}
	return size
}

// addSlots returns a new slot for each context of index that has no area.
func (s *Store) addSlots(index *trie.Index) []*slot {
	added := make([]*slot, 0, len(index.Contexts()))
	for _, context := range index.Contexts() {
		if old := s.slots[context]; old == nil || old.err != nil {
			s.slots[context] = &slot{context: context}
			added = append(added, s.slots[context])
		}
	}
	return added
}

func (s *Store) createEmpty(dir int, slots []*slot) {
	header := area.Header()
	for _, sl := range slots {
		sl.create.Do(func() { sl.err = s.createArea(dir, sl.context, header) })
	}
}

// createFilled lays each area out in memory, so that it takes one write and no mapping.
func (s *Store) createFilled(dir int, groups map[string][]property, largest int) {
	image := make([]byte, min(largest, s.size))
	for context, props := range groups {
		a := area.Format(image)
		for _, p := range props {
			if a.Add(p.name, p.value) != nil {
				s.opts.Log.Errorf("cannot set %s: %v", p.name, s.full(context))
			}
		}
		sl, used := s.slots[context], image[:a.Used()]
		sl.create.Do(func() { sl.err = s.createArea(dir, context, used) })
		sl.used = sl.err == nil
		clear(used)
	}
}

func (s *Store) createArea(dir int, context string, start []byte) error {
	err := s.create(dir, context, context, start, s.size)
	if err != nil {
		s.opts.Log.Errorf("the properties of %s can be neither read nor set: %v; does the policy define the type?", context, err)
	}
	return err
}

// inDir calls f to make files in the folder.
func (s *Store) inDir(f func(dir int) error) error {
	dir, err := unix.Open(s.opts.Dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: s.opts.Dir, Err: err}
	}
	defer unix.Close(dir)
	return s.opts.Creating(draftContext, func() error { return f(dir) })
}

// create makes a labelled file that starts with data and has the given size.
func (s *Store) create(dir int, name, context string, data []byte, size int) error {
	fd, err := unix.Openat(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, s.mode)
	if err != nil {
		return &fs.PathError{Op: "create", Path: s.opts.Dir + "/" + name, Err: err}
	}
	defer unix.Close(fd)
	if err := s.fill(fd, context, data, size); err != nil {
		_ = unix.Unlinkat(dir, name, 0)
		return &fs.PathError{Op: "create", Path: s.opts.Dir + "/" + name, Err: err}
	}
	return nil
}

func (s *Store) fill(fd int, context string, data []byte, size int) error {
	if n, err := unix.Write(fd, data); err != nil {
		return err
	} else if n < len(data) {
		return unix.ENOSPC
	}
	if err := unix.Ftruncate(fd, int64(size)); err != nil {
		return err
	}
	// Last, since Android's policy does not let init write a labelled index.
	if s.opts.Label != nil {
		if err := s.opts.Label(fd, context); err != nil {
			return fmt.Errorf("cannot label it %s: %w", context, err)
		}
	}
	return nil
}
