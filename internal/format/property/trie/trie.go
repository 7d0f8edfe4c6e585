// Package trie reads and writes bionic's property_info file, which maps a
// property's name to its SELinux context and its type.
//
// The file is a header, a sorted table of contexts, one of types, and a tree
// with a node for each dotted part of a name. A node has a rule of its own (for
// "a.b."), rules for prefixes of what follows it (for "a.b.c"), and exact rules.
package trie

import (
	"encoding/binary"
	"errors"
	"sort"
	"strings"
)

// MaxSize is the largest file that is read.
const MaxSize = 64 << 20

const (
	formatVersion = 1

	// Offsets in the header.
	headerMinVersion = 4
	headerFileSize   = 8
	headerContexts   = 12
	headerTypes      = 16
	headerRoot       = 20
	headerSize       = 24

	// Offsets in a node. Each list is a count and the offset of an array of offsets.
	nodeRule     = 0
	nodeChildren = 4
	nodePrefixes = 12
	nodeExact    = 20
	nodeSize     = 28

	// Offsets in a rule.
	ruleName    = 0
	ruleNameLen = 4
	ruleContext = 8
	ruleType    = 12
	ruleSize    = 16

	// inherit, as a context or type, keeps that of the next shorter match.
	inherit = ^uint32(0)
)

// An Index is a property_info file. It is safe for concurrent use.
type Index struct {
	data     []byte
	contexts []string
	types    []string
	// ordered says that prefixes of equal length are sorted, as Build leaves
	// them. Android's own files have them in any order.
	ordered bool
}

// Parse checks the header and the tables of a file, and keeps data. Damage
// further in gives wrong answers, but never a fault or a loop.
func Parse(data []byte) (*Index, error) {
	x := &Index{data: data}
	switch {
	case len(data) < headerSize || len(data) > MaxSize || x.word(headerFileSize) != uint32(len(data)):
		return nil, errors.New("not a property_info file: wrong size")
	case x.word(headerMinVersion) > formatVersion:
		return nil, errors.New("the property_info file is of a newer format")
	}
	var ok1, ok2 bool
	x.contexts, ok1 = x.table(x.word(headerContexts))
	x.types, ok2 = x.table(x.word(headerTypes))
	if !ok1 || !ok2 {
		return nil, errors.New("the property_info file has a damaged table")
	}
	return x, nil
}

func (x *Index) table(off uint32) ([]string, bool) {
	n, budget := x.word(off), len(x.data)
	if n > uint32(len(x.data)/4) {
		return nil, false
	}
	table := make([]string, n)
	for i := range n {
		start := x.word(off + 4 + 4*i)
		end := int(min(start, MaxSize))
		for ; end < len(x.data) && x.data[end] != 0; end++ {
			budget--
		}
		// Strings do not overlap, so together they are no longer than the file.
		if end >= len(x.data) || budget < 0 {
			return nil, false
		}
		table[i] = string(x.data[start:end])
	}
	return table, true
}

// Bytes returns the file.
func (x *Index) Bytes() []byte { return x.data }

// Contexts returns every context, sorted. The caller must not change the slice.
func (x *Index) Contexts() []string { return x.contexts }

// word returns the word at off, or 0 if there is none.
func (x *Index) word(off uint32) uint32 {
	if off > uint32(len(x.data))-4 {
		return 0
	}
	return binary.NativeEndian.Uint32(x.data[off:])
}

// name returns the name of a rule.
func (x *Index) name(rule uint32) []byte {
	off, n := x.word(rule+ruleName), x.word(rule+ruleNameLen)
	if uint64(off)+uint64(n) > uint64(len(x.data)) {
		return nil
	}
	return x.data[off : off+n]
}

// A list is an array of offsets.
type list struct {
	x     *Index
	array uint32
	len   int
}

func (x *Index) list(off uint32) list {
	return list{x, x.word(off + 4), int(min(x.word(off), uint32(len(x.data)/4)))}
}

func (l list) at(i int) uint32 { return l.x.word(l.array + 4*uint32(i)) }

// find searches items from lo to hi, sorted by name, and returns 0 if none is
// called name. The items are rules, or else nodes.
func (l list) find(lo, hi int, name string, nodes bool) uint32 {
	for lo < hi {
		mid := (lo + hi) / 2
		item := l.at(mid)
		rule := item
		if nodes {
			rule = l.x.word(item + nodeRule)
		}
		switch have := l.x.name(rule); {
		case string(have) < name:
			lo = mid + 1
		case string(have) == name:
			return item
		default:
			hi = mid
		}
	}
	return 0
}

// longestPrefix returns the rule of node with the longest prefix of rest, or 0.
func (x *Index) longestPrefix(node uint32, rest string) uint32 {
	l := x.list(node + nodePrefixes)
	// The list is sorted by falling length, so each pass takes one length.
	for lo, hi := 0, 0; lo < l.len; lo = hi {
		n := x.word(l.at(lo) + ruleNameLen)
		if hi = lo + 1; x.ordered && l.len > 32 {
			hi += sort.Search(l.len-lo-1, func(i int) bool { return x.word(l.at(lo+1+i)+ruleNameLen) < n })
		}
		if n <= uint32(len(rest)) {
			if rule := l.find(lo, hi, rest[:n], false); rule != 0 {
				return rule
			}
		}
	}
	return 0
}

// Lookup returns the context and the type of a property. An exact rule wins
// over any prefix, and a longer prefix over a shorter one.
func (x *Index) Lookup(name string) (context, typ string) {
	apply := func(rule uint32) {
		if rule == 0 {
			return
		}
		if i := x.word(rule + ruleContext); i < uint32(len(x.contexts)) {
			context = x.contexts[i]
		}
		if i := x.word(rule + ruleType); i < uint32(len(x.types)) {
			typ = x.types[i]
		}
	}
	for node := x.word(headerRoot); node != 0; {
		apply(x.word(node + nodeRule))
		apply(x.longestPrefix(node, name))
		part, rest, more := strings.Cut(name, ".")
		if !more {
			exact := x.list(node + nodeExact)
			apply(exact.find(0, exact.len, name, false))
			break
		}
		children := x.list(node + nodeChildren)
		node, name = children.find(0, children.len, part, true), rest
	}
	return context, typ
}
