package modules

import (
	"errors"
	"slices"
	"sync"
)

// A Batch is a list whose modules are being loaded side by side. It is for one goroutine.
// The zero value has nothing left to load.
type Batch struct {
	// Err holds the failures so far.
	Err     error
	pending []string // the canonical name on each line that has not ended
	ended   chan outcome
}

type outcome struct {
	name string
	err  error
}

// StartList is LoadList in the background, with no order but that of the dependencies.
func (l *Loader) StartList(list string) *Batch {
	// A dry run gives each line its files, in order. A file that several need is loaded by the first to reach it.
	var lines [][]func() error
	b, loads, insert := new(Batch), map[string]func() error{}, l.insert
	l.insert = func(file, options string) error {
		if loads[file] == nil {
			loads[file] = sync.OnceValue(func() error { return insert(file, options) })
		}
		lines[len(lines)-1] = append(lines[len(lines)-1], loads[file])
		return nil
	}
	b.Err = l.eachLine(list, func(name string) {
		lines, b.pending = append(lines, nil), append(b.pending, canonical(name))
		clear(l.loaded)
	})
	l.insert = insert
	clear(l.loaded)
	b.ended = make(chan outcome, len(lines))
	for i, line := range lines {
		result := outcome{name: b.pending[i]}
		go func() {
			result.err = l.log.Guard("loading "+result.name, func() (err error) {
				for _, load := range line {
					err = load() // a soft dependency may fail, and any other makes the last one fail
				}
				return err
			})
			b.ended <- result
		}()
	}
	return b
}

// Next waits for one more line to end, and reports whether any was left.
func (b *Batch) Next() bool {
	if len(b.pending) == 0 {
		return false
	}
	result := <-b.ended
	i := slices.Index(b.pending, result.name)
	b.pending, b.Err = slices.Delete(b.pending, i, i+1), errors.Join(b.Err, result.err)
	return true
}

// Await waits for the lines whose names match. A name has no folder or ending, and _ for each hyphen.
func (b *Batch) Await(match func(name string) bool) {
	for slices.ContainsFunc(b.pending, match) {
		b.Next()
	}
}

// Wait waits for all lines.
func (b *Batch) Wait() { b.Await(func(string) bool { return true }) }
