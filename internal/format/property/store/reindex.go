package store

import (
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/trie"
)

// A move is a property that new contexts put in another area.
type move struct {
	name, value string
	context     string
	from, to    *area.Area
}

// MapAll maps every area that holds properties. A mapping outlasts a policy that
// drops the area's type, after which the file can no longer be opened.
func (s *Store) MapAll() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for context, sl := range s.slots {
		if !sl.used {
			continue
		}
		if _, err := s.area(context); err != nil {
			return err
		}
	}
	return nil
}

// Reindex puts new contexts in force and keeps every value. It returns how many
// properties changed context. After an error, the old contexts still hold.
//
// Area files are never replaced, so a reader that has mapped one goes on seeing
// the properties that stay in it. One that moves is in its new area before the
// new index appears, and is erased from the old one afterwards.
func (s *Store) Reindex(index *trie.Index) (int, error) {
	s.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	moves, err := s.moves(index)
	if err != nil {
		return 0, err
	}
	err = s.inDir(func(dir int) error {
		s.createEmpty(dir, s.addSlots(index))
		if err := s.copyValues(moves); err != nil {
			return err
		}
		return s.swapIndex(dir, index)
	})
	if err != nil {
		for _, m := range moves {
			if m.to != nil {
				m.to.Remove(m.name)
			}
		}
		return 0, err
	}
	s.index = index
	s.serial.Generation().Add(1)
	for _, m := range moves {
		m.from.Remove(m.name)
	}
	s.announce()
	return len(moves), nil
}

func (s *Store) moves(index *trie.Index) ([]move, error) {
	var moves []move
	for old, sl := range s.slots {
		if !sl.used {
			continue
		}
		a, err := s.area(old)
		if err != nil {
			return nil, err
		}
		for p := range a.All {
			name := p.Name()
			if context, _ := index.Lookup(name); context != old {
				value, _ := p.Read()
				moves = append(moves, move{name: name, value: value, context: context, from: a})
			}
		}
	}
	return moves, nil
}

func (s *Store) copyValues(moves []move) error {
	for i := range moves {
		m := &moves[i]
		to, err := s.area(m.context)
		if err == nil && to.Add(m.name, m.value) != nil {
			err = s.full(m.context)
		}
		if err != nil {
			return fmt.Errorf("cannot move %s: %w", m.name, err)
		}
		m.to = to
	}
	return nil
}

func (s *Store) swapIndex(dir int, index *trie.Index) error {
	const next = indexFile + ".new"
	_ = unix.Unlinkat(dir, next, 0)
	if err := s.create(dir, next, IndexContext, index.Bytes(), 0); err != nil {
		return err
	}
	if err := unix.Renameat(dir, next, dir, indexFile); err != nil {
		return &fs.PathError{Op: "replace", Path: s.opts.Dir + "/" + indexFile, Err: err}
	}
	return nil
}
