// Package area reads and writes bionic's property areas: the shared memory in
// which one writer publishes values to readers that take no lock.
//
// An area is a 128-byte header and an arena that only grows. The arena holds a
// tree with a level for each dotted part of a name; the nodes of one level form
// a binary search tree. Every field is a 32-bit word and every link an offset,
// so 32-bit and 64-bit programs share the format.
package area

import (
	"bytes"
	"cmp"
	"errors"
	"strings"
	"sync/atomic"
	"unsafe"

	"github.com/seinit/seinit/internal/format/property/valid"
)

const (
	// LargeSize is the size that Android gives an area on a device with many stored flags.
	LargeSize = 1 << 20
	// MaxSize is the largest area that is read or made.
	MaxSize = 16 << 20

	magic   = 0x504f5250
	version = 0xfc6ed0ab

	// Words of the header. bionic reserves and ignores those after the version.
	headerUsed       = 0
	headerSerial     = 1
	headerMagic      = 2
	headerVersion    = 3
	headerGeneration = 31
	headerSize       = 128

	// Offsets in a node. The name follows the fixed part.
	nodeNameLen  = 0
	nodeProp     = 4
	nodeLeft     = 8
	nodeRight    = 12
	nodeChildren = 16
	nodeSize     = 20

	// Offsets in a property record, which starts with its serial. The full name
	// follows the fixed part.
	valueSize      = valid.MaxValue + 1
	propValue      = 4
	propLongOffset = propValue + 56
	propSize       = propValue + valueSize

	// A serial has the value's length in its top byte and counts changes below.
	serialDirty = 1
	serialLong  = 1 << 16 // means this for ro.* only; elsewhere the count runs through it
	serialCount = 1<<24 - 1

	// The root node is at offset 0. After it comes the backup of the value being changed.
	backup    = nodeSize
	firstFree = backup + valueSize
)

// An Area is a view of one area's memory. Any number of goroutines and
// processes may read while one writes.
type Area struct {
	header *[headerSize / 4]atomic.Uint32
	data   []byte
}

// Open checks the header of mem, which must be aligned to a word. Damage further
// in makes properties look unset; it never makes a reader fault or loop.
func Open(mem []byte) (*Area, error) {
	if len(mem) < Overhead || len(mem) > MaxSize {
		return nil, errors.New("not a property area: impossible size")
	}
	a := view(mem)
	if a.header[headerMagic].Load() != magic || a.header[headerVersion].Load() != version {
		return nil, errors.New("not a property area: unknown magic number or version")
	}
	return a, nil
}

func view(mem []byte) *Area {
	return &Area{(*[headerSize / 4]atomic.Uint32)(unsafe.Pointer(&mem[0])), mem[headerSize:]}
}

// Serial is the word that counts all changes. Only the serial area uses it.
func (a *Area) Serial() *atomic.Uint32 { return &a.header[headerSerial] }

// Generation is the word that counts replacements of the property contexts.
// Only the serial area uses it, and under Android's init it stays zero.
func (a *Area) Generation() *atomic.Uint32 { return &a.header[headerGeneration] }

func (a *Area) word(off uint32) *atomic.Uint32 {
	return (*atomic.Uint32)(unsafe.Pointer((*[4]byte)(a.data[off:])))
}

// follow returns where the link at offset link leads, or 0 if no object of the
// given size can be there. An object is always made after the one that links to
// it, so refusing links that point back rules out cycles.
func (a *Area) follow(link, size uint32) uint32 {
	to := a.word(link).Load()
	if to <= link || to%4 != 0 || to > uint32(len(a.data))-size {
		return 0
	}
	return to
}

// descend walks towards name. It returns the node of name; or else 0, the empty
// link at which the walk stopped, and the parts of name that have no node.
func (a *Area) descend(name string) (node, link uint32, rest string) {
	for rest = name; ; {
		part, after, more := strings.Cut(rest, ".")
		for link = node + nodeChildren; ; {
			if node = a.follow(link, nodeSize); node == 0 {
				return 0, link, rest
			}
			order := a.compare(part, node)
			if order == 0 {
				break
			}
			if link = node + nodeRight; order < 0 {
				link = node + nodeLeft
			}
		}
		if !more {
			return node, 0, ""
		}
		rest = after
	}
}

// compare orders as bionic does: by length, then by bytes.
func (a *Area) compare(part string, node uint32) int {
	if order := cmp.Compare(uint32(len(part)), a.word(node+nodeNameLen).Load()); order != 0 {
		return order
	}
	name := a.data[node+nodeSize:]
	return strings.Compare(part, unsafe.String(unsafe.SliceData(name), min(len(name), len(part))))
}

// A Prop is one property's record in an area.
type Prop struct {
	area *Area
	off  uint32
}

// Find returns the record of name.
func (a *Area) Find(name string) (Prop, bool) {
	node, _, _ := a.descend(name)
	if node == 0 {
		return Prop{}, false
	}
	off := a.follow(node+nodeProp, propSize)
	return Prop{a, off}, off != 0
}

// All yields every record, in no useful order.
func (a *Area) All(yield func(Prop) bool) {
	// The budget stops a damaged area whose nodes share children.
	budget := len(a.data) / nodeSize
	for todo := []uint32{0}; len(todo) > 0 && budget > 0; budget-- {
		node := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		if off := a.follow(node+nodeProp, propSize); off != 0 && !yield(Prop{a, off}) {
			return
		}
		for _, link := range [...]uint32{nodeLeft, nodeRight, nodeChildren} {
			if next := a.follow(node+link, nodeSize); next != 0 {
				todo = append(todo, next)
			}
		}
	}
}

// text returns the C string at off.
func (a *Area) text(off uint64) []byte {
	if off >= uint64(len(a.data)) {
		return nil
	}
	b := a.data[off:]
	s, _, _ := bytes.Cut(b[:min(len(b), valid.MaxLong)], []byte{0})
	return s
}

// Name returns the property's full name.
func (p Prop) Name() string { return string(p.area.text(uint64(p.off) + propSize)) }

// Serial is the word that changes, and is woken, when the value does.
func (p Prop) Serial() *atomic.Uint32 { return p.area.word(p.off) }

// long returns the value that is kept outside the record, if there is one.
func (p Prop) long(serial uint32) ([]byte, bool) {
	if serial&serialLong == 0 || !bytes.HasPrefix(p.area.data[p.off+propSize:], []byte("ro.")) {
		return nil, false
	}
	return p.area.text(uint64(p.off) + uint64(p.area.word(p.off+propLongOffset).Load())), true
}

// Read returns a value that the property had during the call, and the serial
// that went with it. It does not wait for a writer that has stopped halfway.
func (p Prop) Read() (string, uint32) {
	for {
		serial := p.Serial().Load()
		if long, ok := p.long(serial); ok {
			return string(long), serial
		}
		from := p.off + propValue
		if serial&serialDirty != 0 {
			from = backup
		}
		// Atomic loads, because ARM could do plain ones after the second look at the serial.
		var words [valueSize / 4]uint32
		n := min(serial>>24, valid.MaxValue)
		for i := range (n + 3) / 4 {
			words[i] = p.area.word(from + 4*i).Load()
		}
		if p.Serial().Load() == serial {
			return string(bytesOf(&words)[:n]), serial
		}
	}
}

func bytesOf(words *[valueSize / 4]uint32) []byte {
	return (*[valueSize]byte)(unsafe.Pointer(words))[:]
}
