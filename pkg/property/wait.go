package property

import (
	"context"
	"iter"
	"slices"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/store"
)

// Wait sleeps until the property has the given value, or ctx ends. It uses no
// CPU meanwhile. A value that is replaced at once may pass unseen.
func (c *Client) Wait(ctx context.Context, name, value string) error {
	for reached := false; !reached; {
		err := c.read(func(v *store.View) error {
			// A property that does not exist yet has no word of its own to wait on.
			word := v.Serial()
			serial, have := word.Load(), ""
			p, ok, err := find(v, name)
			if ok {
				word = p.Serial()
				have, serial = p.Read()
			}
			// A stale record has had its last wake.
			if err != nil || v.Stale() {
				return err
			}
			if reached = reached || have == value; reached {
				return nil
			}
			return area.Wait(ctx, word, serial)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Watch yields each readable property that is set from the call on, with its
// new value. Sets in quick succession may be seen as the last one only, and
// those seen together come in order of name. The sequence can be used once. It
// ends with an error: that of ctx, if nothing else goes wrong.
func (c *Client) Watch(ctx context.Context) iter.Seq2[Property, error] {
	w := &watcher{seen: map[string]sighting{}}
	err := c.read(w.scan)
	w.changed = nil
	return func(yield func(Property, error) bool) {
		for err == nil {
			err = c.read(func(v *store.View) error {
				if v == w.view {
					if err := area.Wait(ctx, v.Serial(), w.serial); err != nil {
						return err
					}
				}
				return w.scan(v)
			})
			slices.SortStableFunc(w.changed, byName)
			for _, p := range w.changed {
				if !yield(p, nil) {
					return
				}
			}
			w.changed = nil
			if err == nil {
				err = ctx.Err()
			}
		}
		yield(Property{}, err)
	}
}

// A watcher finds changes by comparing each scan with the one before.
type watcher struct {
	view    *store.View
	serial  uint32 // the count of all changes when the last scan began
	seen    map[string]sighting
	changed []Property
}

type sighting struct {
	record area.Prop
	value  string
	serial uint32
}

func (w *watcher) scan(v *store.View) error {
	w.view, w.serial = v, v.Serial().Load()
	return each(v, func(p area.Prop) {
		value, serial := p.Read()
		// A stale view may show a value being erased.
		if v.Stale() {
			return
		}
		// The low bit marks a set in progress, which the next scan will see finished.
		serial &^= 1
		name := p.Name()
		last, known := w.seen[name]
		// Serials of different records, as after a reload, say nothing about each other.
		if !known || value != last.value || p == last.record && serial != last.serial {
			w.changed = append(w.changed, Property{name, value})
		}
		w.seen[name] = sighting{p, value, serial}
	})
}
