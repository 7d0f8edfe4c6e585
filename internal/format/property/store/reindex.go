package store

import (
	"fmt"
	"io/fs"
	"slices"
	"time"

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

// A replacedIndex is a file that has left the folder, but which bionic's programs go on using.
type replacedIndex struct {
	*trie.File
	mem []byte
}

// maxReplaced bounds those that are kept up to date: the boot's, and the latest.
const maxReplaced = 8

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
// new index appears, and is erased from the old one once the replaced indexes
// lead to its new area too.
func (s *Store) Reindex(index *trie.Index) (int, error) {
	s.Finish()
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
	s.redirect(index)
	if len(moves) > 0 {
		time.Sleep(s.opts.Grace)
	}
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
	if slices.Equal(index.Bytes(), s.index.Bytes()) {
		return nil
	}
	const next = indexFile + ".new"
	_ = unix.Unlinkat(dir, next, 0)
	file, start := trie.NewFile(index)
	if err := s.create(dir, next, IndexContext, start, file.Size); err != nil {
		return err
	}
	// Once it has no name, it cannot be opened.
	mem, mapErr := mapFile(s.opts.Dir+"/"+indexFile, s.indexFile.Size)
	if err := unix.Renameat(dir, next, dir, indexFile); err != nil {
		_ = unix.Munmap(mem)
		return &fs.PathError{Op: "replace", Path: s.opts.Dir + "/" + indexFile, Err: err}
	}
	if mapErr != nil {
		s.leaveBehind(mapErr)
	} else if s.replaced = append(s.replaced, replacedIndex{s.indexFile, mem}); len(s.replaced) > maxReplaced {
		_ = unix.Munmap(s.replaced[1].mem)
		s.replaced = slices.Delete(s.replaced, 1, 2)
	}
	s.indexFile = file
	return nil
}

// redirect makes the replaced indexes answer as the current one does.
func (s *Store) redirect(index *trie.Index) {
	for _, old := range s.replaced {
		if err := old.Follow(old.mem, index); err != nil {
			s.leaveBehind(err)
		}
	}
}

func (s *Store) leaveBehind(reason error) {
	s.opts.Log.Errorf("until they restart, some of bionic's programs will not find the properties that have moved: %v", reason)
}
