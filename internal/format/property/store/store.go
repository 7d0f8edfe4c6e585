package store

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/trie"
	"github.com/seinit/seinit/internal/format/property/valid"
)

// ErrReadOnly says that an ro.* property already has its value.
var ErrReadOnly = errors.New("an ro.* property can be set only once, and this one is already set")

// Options configure a Store.
type Options struct {
	Dir string
	// Label gives an open file its context, and Creating calls f so that the
	// files it creates have one. Both are nil when SELinux is off.
	Label    func(fd int, context string) error
	Creating func(context string, f func() error) error
	// Grace is how long Reindex leaves a moved value where it was, for the lookups that are under way.
	Grace time.Duration
	Log   Log
}

// Log takes the errors that have no caller to go to.
type Log interface {
	Errorf(format string, args ...any)
}

// A Store is the one writer of the folder. It is safe for concurrent use.
type Store struct {
	opts   Options
	mode   uint32
	size   int // of every area; bionic cannot cope with a mixture
	serial *area.Area
	finish func()

	mu        sync.Mutex
	index     *trie.Index
	indexFile *trie.File
	replaced  []replacedIndex // oldest first
	mapped    mappings
	slots     map[string]*slot
}

// A slot is the area of one context. Most are never used, so a file is mapped
// only when it is needed.
type slot struct {
	context string
	create  sync.Once
	err     error // why there is no file

	used bool // it may hold properties
	area *area.Area
}

// area returns the area of a context, mapped for writing.
func (s *Store) area(context string) (*area.Area, error) {
	sl := s.slots[context]
	if sl.area != nil {
		return sl.area, nil
	}
	sl.create.Do(func() {
		sl.err = s.inDir(func(dir int) error { return s.createArea(dir, context, area.Header()) })
	})
	if sl.err != nil && s.inDir(func(dir int) error { return s.create(dir, context, context, area.Header(), s.size) }) == nil {
		sl.err = nil // a permissive kernel takes a label that the policy lacks
	}
	if sl.err != nil {
		return nil, fmt.Errorf("the context %s has no area: %w", context, sl.err)
	}
	var err error
	sl.area, err = s.mapped.area(s.opts.Dir+"/"+context, s.size)
	sl.used = sl.used || err == nil
	return sl.area, err
}

// Get returns a property's value, and whether it is set.
func (s *Store) Get(name string) (string, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	context, _ := s.index.Lookup(name)
	if !s.slots[context].used {
		return "", false
	}
	a, err := s.area(context)
	if err != nil {
		s.opts.Log.Errorf("cannot read %s: %v", name, err)
		return "", false
	}
	p, ok := a.Find(name)
	if !ok {
		return "", false
	}
	value, _ := p.Read()
	return value, true
}

// Room says why there is no room for a property that is to be stored, or returns nil.
// Such properties leave an eighth of an area free, so that the next boot can restore them all.
func (s *Store) Room(name, value string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	context, _ := s.index.Lookup(name)
	a, err := s.area(context)
	if err != nil {
		return err
	}
	if _, ok := a.Find(name); !ok && a.FreeAfter(name, value) < s.size/8 {
		return s.full(context)
	}
	return nil
}

func (s *Store) full(context string) error {
	return fmt.Errorf("%w: the properties of %s have used their %d KiB, and none can be removed before a reboot", area.ErrFull, context, s.size>>10)
}

// Set publishes a property, whose name and value must be valid, and wakes those who wait.
func (s *Store) Set(name, value string) error {
	change, err := s.Put(name, value)
	change.Wake()
	return err
}

// A Change is visible to readers, but has not woken those who wait for it.
type Change struct{ property, global *atomic.Uint32 }

// Wake does nothing for the zero Change.
func (c Change) Wake() {
	if c.property != nil {
		area.Wake(c.property)
	}
	if c.global != nil {
		area.Wake(c.global)
	}
}

func (s *Store) announce() {
	s.serial.Serial().Add(1)
	area.Wake(s.serial.Serial())
}

// Put is Set that leaves the waking to its caller.
func (s *Store) Put(name, value string) (Change, error) { return s.put(name, value, false) }

// Override is Set that also replaces an ro.* property, unless either value is a long one.
func (s *Store) Override(name, value string) error {
	old, _ := s.Get(name)
	change, err := s.put(name, value, max(len(old), len(value)) <= valid.MaxValue)
	change.Wake()
	return err
}

func (s *Store) put(name, value string, force bool) (change Change, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	context, _ := s.index.Lookup(name)
	a, err := s.area(context)
	if err != nil {
		return change, err
	}
	switch p, ok := a.Find(name); {
	case ok && valid.ReadOnly(name) && !force:
		return change, ErrReadOnly
	case ok:
		p.Replace(value)
		change.property = p.Serial()
	case a.Add(name, value) != nil:
		return change, s.full(context)
	}
	change.global = s.serial.Serial()
	change.global.Add(1)
	return change, nil
}
