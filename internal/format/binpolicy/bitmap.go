package binpolicy

import (
	"iter"
	"math/bits"
)

// bitmap is a set of small numbers. Bits past its length are clear.
type bitmap []uint64

func (b bitmap) has(i int) bool {
	return i >= 0 && i/64 < len(b) && b[i/64]&(1<<(i%64)) != 0
}

func (b *bitmap) set(i int) {
	for i/64 >= len(*b) {
		*b = append(*b, 0)
	}
	(*b)[i/64] |= 1 << (i % 64)
}

func (b *bitmap) add(o bitmap) {
	for len(*b) < len(o) {
		*b = append(*b, 0)
	}
	for i, w := range o {
		(*b)[i] |= w
	}
}

func (b bitmap) and(o bitmap) bitmap {
	out := make(bitmap, min(len(b), len(o)))
	for i := range out {
		out[i] = b[i] & o[i]
	}
	return out
}

func (b bitmap) without(o bitmap) bitmap {
	out := append(bitmap(nil), b...)
	for i := range min(len(b), len(o)) {
		out[i] &^= o[i]
	}
	return out
}

func (b bitmap) meets(o bitmap) bool { return b.and(o).first() >= 0 }

func (b bitmap) contains(o bitmap) bool { return o.without(b).first() < 0 }

// first returns the lowest member, or -1.
func (b bitmap) first() int {
	for i := range b.all() {
		return i
	}
	return -1
}

func (b bitmap) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, w := range b {
			for ; w != 0; w &= w - 1 {
				if !yield(i*64 + bits.TrailingZeros64(w)) {
					return
				}
			}
		}
	}
}
