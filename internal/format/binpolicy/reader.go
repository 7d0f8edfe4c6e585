package binpolicy

import (
	"encoding/binary"
	"fmt"
	"iter"
)

const (
	// maxSymbols is the most types, classes or other symbols of one kind.
	// Rules hold their numbers in 16 bits.
	maxSymbols = 1<<16 - 1
	// maxWords bounds the memory of all bitmaps together, since a sparse one
	// is short in the file and long here.
	maxWords = 16 << 20
)

// reader takes little-endian values from a policy. After the first fault it
// returns zeros, so that callers need not check each read.
type reader struct {
	data    []byte
	off     int
	section string
	words   int
	err     error
}

func (r *reader) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("%s, at byte %d in the %s", fmt.Sprintf(format, args...), r.off, r.section)
	}
}

func (r *reader) take(n int) []byte {
	if r.err == nil && (n < 0 || n > len(r.data)-r.off) {
		r.fail("the policy is cut short")
	}
	if r.err != nil {
		return nil
	}
	r.off += n
	return r.data[r.off-n : r.off]
}

func (r *reader) u32() uint32 {
	if b := r.take(4); b != nil {
		return binary.LittleEndian.Uint32(b)
	}
	return 0
}

func (r *reader) u16() uint16 {
	if b := r.take(2); b != nil {
		return binary.LittleEndian.Uint16(b)
	}
	return 0
}

func (r *reader) u8() uint8 {
	if b := r.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) num() int { return int(r.u32()) }

func (r *reader) skip(words int) { r.take(4 * words) }

func (r *reader) str(n int) string { return string(r.take(n)) }

// text reads a string that follows its own length.
func (r *reader) text() string { return r.str(r.num()) }

// id turns a symbol's value into an index below limit.
func (r *reader) id(value, limit int) int {
	if value < 1 || value > limit {
		r.fail("symbol number %d is out of range", value)
		return 0
	}
	return value - 1
}

// times counts to n but stops at a fault, so that a huge count costs nothing.
func (r *reader) times(n int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := 0; i < n && r.err == nil && yield(i); i++ {
		}
	}
}

// list counts the entries of a list that follows its own length.
func (r *reader) list() iter.Seq[int] { return r.times(r.num()) }

func (r *reader) bitmap() bitmap {
	unit, high := r.num(), r.num()
	r.words += high / 64
	if unit != 64 || high < 0 || high > maxSymbols+65 || r.words > maxWords {
		r.fail("malformed or oversized bitmap")
		return nil
	}
	b := make(bitmap, (high+63)/64)
	for range r.list() {
		start, word := r.num(), r.take(8)
		if word == nil || start < 0 || start/64 >= len(b) {
			r.fail("malformed bitmap")
			break
		}
		b[start/64] = binary.LittleEndian.Uint64(word)
	}
	return b
}

func (r *reader) level() level { return level{sens: r.num(), cats: r.bitmap()} }

func (r *reader) levelRange() (low, high level) {
	n := r.num()
	if n != 1 && n != 2 {
		r.fail("a range has %d levels", n)
	}
	low.sens = r.num()
	if n == 2 {
		high.sens = r.num()
		low.cats, high.cats = r.bitmap(), r.bitmap()
		return low, high
	}
	low.cats = r.bitmap()
	return low, low
}
