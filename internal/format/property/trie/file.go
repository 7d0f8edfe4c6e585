package trie

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"unsafe"
)

// The room that a File keeps.
const (
	SpareContexts = 32
	spareLength   = 256      // of each, with its NUL
	spareName     = "~spare" // it sorts last, and no area has it
	minRoom       = 256 << 10
)

// A File is an index that can be changed under its readers. bionic maps the
// file once, and notes how many contexts there are and where their names lie. But
// it reads a name only when it opens that area, and starts each lookup from the
// header. So a File has spare contexts, and room for later trees.
type File struct {
	// Size is that of the whole file, which is zero after its start.
	Size int

	contexts, types []string // by number, without the spares
	spares          []int    // where the names of those that are left lie
	room, next      int      // where later trees lie, and where the next goes
}

// NewFile returns the layout of a file for x, and the bytes with which it starts.
func NewFile(x *Index) (*File, []byte) {
	f := &File{contexts: slices.Clone(x.contexts), types: x.types}
	b := builder{data: slices.Clone(x.data)}
	table := b.alloc(4 + 4*(len(x.contexts)+SpareContexts))
	copy(b.data[table:], x.data[x.word(headerContexts):][:4+4*len(x.contexts)])
	b.put(headerContexts, table)
	b.put(table, uint32(len(x.contexts)+SpareContexts))
	for i := range SpareContexts {
		name := b.alloc(spareLength)
		copy(b.data[name:], spareName)
		b.put(table+uint32(4+4*(len(x.contexts)+i)), name)
		f.spares = append(f.spares, int(name))
	}
	f.room, f.next = len(b.data), len(b.data)
	f.Size = max(min(f.room+max(4*f.room, minRoom), MaxSize), f.room)
	b.put(headerFileSize, uint32(f.Size))
	return f, b.data
}

// Follow makes the file, mapped as mem, answer with the contexts of x, which Build
// has made. The room is used in a circle, so a tree outlasts the one after it.
// After an error the answers are unchanged.
func (f *File) Follow(mem []byte, x *Index) error {
	if len(x.data) > (f.Size-f.room)/3 {
		return errors.New("the new index is too large")
	}
	r := relocation{builder: builder{data: mem}, from: x}
	for _, context := range x.contexts {
		i := slices.Index(f.contexts, context)
		if i < 0 {
			if len(f.spares) == 0 || len(context) >= spareLength {
				return fmt.Errorf("more than %d contexts have been added", SpareContexts)
			}
			copy(mem[f.spares[0]:], context+"\x00")
			i, f.contexts, f.spares = len(f.contexts), append(f.contexts, context), f.spares[1:]
		}
		r.contexts = append(r.contexts, uint32(i))
	}
	for _, typ := range x.types {
		r.types = append(r.types, uint32(slices.Index(f.types, typ))) // -1 is inherit; only a starting getprop reads types
	}
	if f.next+len(x.data) > f.Size {
		f.next = f.room
	}
	r.base = uint32(f.next)
	f.next += copy(mem[f.next:], x.data)
	r.node(x.word(headerRoot))
	(*atomic.Uint32)(unsafe.Pointer(&mem[headerRoot])).Store(r.base + x.word(headerRoot))
	return nil
}

// A relocation mends the copy of an index that lies at base.
type relocation struct {
	builder
	from            *Index
	base            uint32
	contexts, types []uint32 // the new number for each old one
}

// link mends the offset at off, and returns what it was.
func (r *relocation) link(off uint32) uint32 {
	to := r.from.word(off)
	r.put(r.base+off, r.base+to)
	return to
}

func (r *relocation) node(off uint32) {
	r.rule(r.link(off + nodeRule))
	r.each(off+nodePrefixes, r.rule)
	r.each(off+nodeExact, r.rule)
	r.each(off+nodeChildren, r.node)
}

func (r *relocation) each(list uint32, visit func(off uint32)) {
	array := r.link(list + 4)
	for i := range r.from.word(list) {
		visit(r.link(array + 4*i))
	}
}

func (r *relocation) rule(off uint32) {
	r.link(off + ruleName)
	r.renumber(off+ruleContext, r.contexts)
	r.renumber(off+ruleType, r.types)
}

func (r *relocation) renumber(off uint32, numbers []uint32) {
	if n := r.from.word(off); n != inherit {
		r.put(r.base+off, numbers[n])
	}
}
