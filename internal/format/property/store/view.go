package store

import (
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/trie"
)

// A View reads the folder as one generation of the contexts lays it out. It is
// safe for concurrent use. Its memory is unmapped when it is collected, so keep
// it alive while using an area or a word that came from it.
type View struct {
	Index *trie.Index

	dir        string
	serial     *area.Area
	generation uint32

	mu     sync.Mutex
	mapped *mappings
	areas  map[string]*area.Area
	closed map[string]bool // contexts that Readable found it may not read
}

// OpenView maps the index and the serial area in dir. Areas are mapped on first use.
func OpenView(dir string) (*View, error) {
	v := &View{dir: dir, mapped: new(mappings), areas: map[string]*area.Area{}, closed: map[string]bool{}}
	runtime.AddCleanup(v, (*mappings).release, v.mapped)
	var err error
	if v.serial, err = v.mapped.area(dir+"/"+serialFile, 0); err != nil {
		return nil, err
	}
	// Taken before the index is opened, so that a swap in between shows as Stale.
	v.generation = v.serial.Generation().Load()
	mem, err := mapFile(dir+"/"+indexFile, 0)
	if err != nil {
		return nil, err
	}
	v.mapped.all = append(v.mapped.all, mem)
	if v.Index, err = trie.Parse(mem); err != nil {
		return nil, fmt.Errorf("%s/%s: %w", dir, indexFile, err)
	}
	return v, nil
}

// Stale reports whether the contexts have been replaced since v was opened.
func (v *View) Stale() bool {
	defer runtime.KeepAlive(v)
	return v.serial.Generation().Load() != v.generation
}

// Serial is the word that changes, and is woken, after every set.
func (v *View) Serial() *atomic.Uint32 { return v.serial.Serial() }

// Area returns the area of a context. If the caller may not read it, the kernel logs a denial.
func (v *View) Area(context string) (*area.Area, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.area(context)
}

func (v *View) area(context string) (*area.Area, error) {
	if a := v.areas[context]; a != nil {
		return a, nil
	}
	if strings.Contains(context, "/") {
		return nil, fmt.Errorf("%q is not a context", context)
	}
	a, err := v.mapped.area(v.dir+"/"+context, 0)
	if err == nil {
		v.areas[context] = a
	}
	return a, err
}

// Readable returns the area of a context, or nil if the caller may not read it.
// It asks with access(2), which a policy can exempt from auditing, so that
// listing properties logs no denial for those that are merely someone else's.
func (v *View) Readable(context string) (*area.Area, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if a := v.areas[context]; a != nil || v.closed[context] {
		return a, nil
	}
	var a *area.Area
	err := unix.Access(v.dir+"/"+context, unix.R_OK)
	if err == nil {
		a, err = v.area(context)
	}
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) {
		v.closed[context], err = true, nil
	}
	return a, err
}
