package area

import (
	"encoding/binary"
	"errors"
	"strings"

	"github.com/seinit/seinit/internal/format/property/valid"
)

// ErrFull says that an area has no room for another property.
var ErrFull = errors.New("the area is full")

// longNotice is what bionic's fixed-size reading calls return for a long value.
const longNotice = "Must use __system_property_read_callback() to read"

// Header returns the bytes with which an empty area starts. The rest is zero.
func Header() []byte {
	b := make([]byte, 16)
	binary.NativeEndian.PutUint32(b[4*headerUsed:], firstFree)
	binary.NativeEndian.PutUint32(b[4*headerMagic:], magic)
	binary.NativeEndian.PutUint32(b[4*headerVersion:], version)
	return b
}

// Overhead is the space that an empty area takes.
const Overhead = headerSize + firstFree

// Format makes an empty area of mem, which must be zero, aligned to a word, and
// at least Overhead long.
func Format(mem []byte) *Area {
	copy(mem, Header())
	return view(mem)
}

// Used returns how much of the area, from its start, is not still zero.
func (a *Area) Used() int { return headerSize + int(a.header[headerUsed].Load()) }

// room is the space for a fixed part and a C string of n bytes after it.
func room(fixed, n int) int { return (fixed + n + 1 + 3) &^ 3 }

// Cost returns the most space that a property can take.
func Cost(name, value string) int { return cost(name, value, name) }

// cost returns the space for a property when the parts in rest have no node yet.
func cost(name, value, rest string) int {
	n := room(propSize, len(name))
	if len(value) > valid.MaxValue {
		n += room(0, len(value))
	}
	for rest != "" {
		var part string
		part, rest, _ = strings.Cut(rest, ".")
		n += room(nodeSize, len(part))
	}
	return n
}

func (a *Area) free() int { return len(a.data) - int(a.header[headerUsed].Load()) }

// FreeAfter returns the space that adding the property would leave. It is negative if Add has no room.
func (a *Area) FreeAfter(name, value string) int {
	_, _, rest := a.descend(name)
	return a.free() - cost(name, value, rest)
}

// alloc claims space that is still zero, and puts text after its fixed part.
func (a *Area) alloc(fixed int, text string) uint32 {
	size := uint32(room(fixed, len(text)))
	off := a.header[headerUsed].Add(size) - size
	copy(a.data[int(off)+fixed:], text)
	return off
}

// Add publishes a valid property that the area does not hold. A property that
// does not fit takes no space.
func (a *Area) Add(name, value string) error {
	node, link, rest := a.descend(name)
	if cost(name, value, rest) > a.free() {
		return ErrFull
	}
	// Each object is filled in before the link to it is stored.
	for rest != "" {
		var part string
		part, rest, _ = strings.Cut(rest, ".")
		node = a.alloc(nodeSize, part)
		a.word(node + nodeNameLen).Store(uint32(len(part)))
		a.word(link).Store(node)
		link = node + nodeChildren
	}
	prop := a.alloc(propSize, name)
	var flags uint32
	if len(value) > valid.MaxValue {
		a.word(prop + propLongOffset).Store(a.alloc(0, value) - prop)
		value, flags = longNotice, serialLong
	}
	copy(a.data[prop+propValue:], value)
	a.word(prop).Store(uint32(len(value))<<24 | flags)
	a.word(node + nodeProp).Store(prop)
	return nil
}

// Update replaces a short value and wakes those who wait on the property.
func (p Prop) Update(value string) {
	p.Replace(value)
	Wake(p.Serial())
}

// Replace is Update without the waking. While the serial is marked dirty, readers
// take the old value from the backup.
func (p Prop) Replace(value string) {
	a, serial := p.area, p.Serial().Load()
	for i := uint32(0); i <= serial>>24; i += 4 {
		a.word(backup + i).Store(a.word(p.off + propValue + i).Load())
	}
	p.Serial().Store(serial | serialDirty)
	var words [valueSize / 4]uint32
	n := uint32(copy(bytesOf(&words)[:valid.MaxValue], value))
	for i := range n/4 + 1 {
		a.word(p.off + propValue + 4*i).Store(words[i])
	}
	p.Serial().Store(n<<24 | (serial+2)&serialCount)
}

// Remove unlinks a property and erases every copy of its value, so that those
// who may read this area can no longer learn it. A reader that kept the record
// sees an empty value. The space is not used again.
func (a *Area) Remove(name string) {
	p, ok := a.Find(name)
	if !ok {
		return
	}
	node, _, _ := a.descend(name)
	a.word(node + nodeProp).Store(0)
	if long, ok := p.long(p.Serial().Load()); ok {
		p.Serial().And(^uint32(serialLong))
		clear(long)
	}
	p.Update("")
	for i := uint32(0); i < valueSize; i += 4 {
		a.word(p.off + propValue + i).Store(0)
		a.word(backup + i).Store(0)
	}
}
