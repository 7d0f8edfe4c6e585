// Package property reads, sets and waits for Android system properties. It
// works under seinit and under the init of Android 9 or later, and needs no cgo.
//
// Reading uses shared memory and never talks to init; the kernel decides which
// properties the caller may read. Setting asks init over its socket.
package property

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/store"
)

// A Client uses the properties of one system. The zero value is ready, and is
// safe for concurrent use. It maps what it needs on first use, follows a reload
// of the property contexts by itself, and needs no closing.
type Client struct {
	// Root is the folder that holds the system's dev folder. Empty means "/".
	Root string

	view atomic.Pointer[store.View]
}

// A Property is a name and its value.
type Property struct {
	Name, Value string
}

// A Label is what property_contexts says about a name, whether or not it is set.
type Label struct {
	// Context is the SELinux context, such as "u:object_r:debug_prop:s0".
	Context string
	// Type is string, bool, int, uint, double, size, or "enum" followed by its values.
	Type string
}

func (c *Client) path(devicePath string) string {
	return filepath.Join(cmp.Or(c.Root, "/"), devicePath)
}

// read calls f with the current view, and again if the contexts were replaced
// meanwhile, since f may have looked where a property no longer is.
func (c *Client) read(f func(*store.View) error) error {
	for {
		v := c.view.Load()
		if v == nil || v.Stale() {
			var err error
			if v, err = store.OpenView(c.path(store.Dir)); err != nil {
				return fmt.Errorf("cannot read properties: %w", err)
			}
			c.view.Store(v)
		}
		// Stale also keeps v, and so its memory, alive until f is done.
		if err := f(v); !v.Stale() {
			return err
		}
	}
}

// find returns the record of name, and whether there is one.
func find(v *store.View, name string) (area.Prop, bool, error) {
	context, _ := v.Index.Lookup(name)
	a, err := v.Area(context)
	if err != nil {
		return area.Prop{}, false, fmt.Errorf("cannot read %s: %w", name, err)
	}
	p, ok := a.Find(name)
	return p, ok, nil
}

// Get returns a property's value. As on Android, one that is not set is empty.
// If the caller may not read it, the error matches [io/fs.ErrPermission].
func (c *Client) Get(name string) (value string, err error) {
	err = c.read(func(v *store.View) error {
		p, ok, err := find(v, name)
		if value = ""; ok {
			value, _ = p.Read()
		}
		return err
	})
	return value, err
}

// Label returns the context and the type of a name.
func (c *Client) Label(name string) (label Label, err error) {
	err = c.read(func(v *store.View) error {
		label.Context, label.Type = v.Index.Lookup(name)
		return nil
	})
	return label, err
}

// each calls f with every record that the caller may read.
func each(v *store.View, f func(area.Prop)) error {
	for _, context := range v.Index.Contexts() {
		a, err := v.Readable(context)
		if err != nil {
			return fmt.Errorf("cannot list properties: %w", err)
		}
		if a != nil {
			for p := range a.All {
				f(p)
			}
		}
	}
	return nil
}

// List returns every property that the caller may read, sorted by name.
func (c *Client) List() (list []Property, err error) {
	err = c.read(func(v *store.View) error {
		list = nil
		return each(v, func(p area.Prop) {
			value, _ := p.Read()
			list = append(list, Property{p.Name(), value})
		})
	})
	// During a reload a property can be in two areas for a moment.
	slices.SortFunc(list, byName)
	return slices.CompactFunc(list, func(a, b Property) bool { return a.Name == b.Name }), err
}

func byName(a, b Property) int { return cmp.Compare(a.Name, b.Name) }
