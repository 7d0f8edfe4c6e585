package logd

import (
	"bytes"
	"slices"
)

// maxTags is how many of one owner's tags get a share of their own. The rest
// share one, so that inventing tags wins no room.
const maxTags = 32

// A share is the records of one owner with one tag.
type share struct {
	excess        int // at first its size; then the bytes that it has yet to give up
	lost, unsaved uint64
}

type owner struct {
	size   int
	tags   map[string]*share
	others share
}

// shares groups records by owner, and within that by tag.
type shares struct {
	owners map[uint32]*owner

	// Records come in runs, so the last answer is kept.
	lastOwner uint32
	lastTag   []byte
	last      *share
}

func (s *shares) of(r record) *share {
	if s.last != nil && r.owner() == s.lastOwner && bytes.Equal(r.bufferAndTag(), s.lastTag) {
		return s.last
	}
	o := s.owners[r.owner()]
	if o == nil {
		o = &owner{tags: map[string]*share{}}
		s.owners[r.owner()] = o
	}
	found := o.tags[string(r.bufferAndTag())]
	if found == nil && len(o.tags) < maxTags {
		found = new(share)
		o.tags[string(r.bufferAndTag())] = found
	} else if found == nil {
		found = &o.others
	}
	s.lastOwner, s.lastTag, s.last = r.owner(), append(s.lastTag[:0], r.bufferAndTag()...), found
	return found
}

// divide leaves in each share its excess over a fair part of total.
func (s *shares) divide(total int) {
	var sizes []int
	for _, o := range s.owners {
		o.size = o.others.excess
		for _, t := range o.tags {
			o.size += t.excess
		}
		sizes = append(sizes, o.size)
	}
	perOwner := ceiling(sizes, total)
	for _, o := range s.owners {
		sizes = append(sizes[:0], o.others.excess)
		for _, t := range o.tags {
			sizes = append(sizes, t.excess)
		}
		perTag := ceiling(sizes, perOwner)
		o.others.excess -= perTag
		for _, t := range o.tags {
			t.excess -= perTag
		}
	}
}

// ceiling returns the highest limit on each of sizes that keeps their sum within total.
func ceiling(sizes []int, total int) int {
	slices.Sort(sizes)
	left := total
	for i, size := range sizes {
		if each := left / (len(sizes) - i); size > each {
			return each
		}
		left -= size
	}
	return total
}

// thin drops records, in place, until about limit bytes are left. Those who have
// the most give up their oldest, and one note takes the place of each one's lost
// lines. saved is the sequence number up to which the disk has the records.
func thin(data []byte, limit int, saved uint64) []byte {
	if len(data) <= limit {
		return data
	}
	all := shares{owners: map[uint32]*owner{}}
	for r := range records(data) {
		if r.kind() != cleared {
			all.of(r).excess += len(r)
		}
	}
	all.divide(limit)
	kept := data[:0]
	for r := range records(data) {
		if r.kind() == cleared {
			kept = append(kept, r...)
			continue
		}
		if s := all.of(r); s.excess > 0 {
			lines, unsaved := uint64(1), uint64(1)
			if r.kind() == loss {
				lines, unsaved = r.count(), r.unsaved()
			}
			if s.lost += lines; r.sequence() > saved {
				s.unsaved += unsaved
			}
			if s.excess -= len(r); s.excess > 0 {
				continue
			}
			r = r.asLoss(s.lost, s.unsaved)
		}
		kept = append(kept, r...)
	}
	return kept
}
