package label

import (
	"fmt"
	"strings"

	"github.com/seinit/seinit/internal/format/pcre"
)

// An index is a radix tree of the patterns' literal heads. A lookup walks it
// once along the path and tries only the rules it passes. Numbers stand in for
// pointers, 0 for none, so the collector has little to scan.
type index struct {
	nodes    []node // nodes[0] is the root
	entries  []entry
	text     []byte // the nodes' edges
	programs []program
	sets     []pcre.Set
}

type node struct {
	text           int32
	length         uint16
	first          byte
	child, sibling int32
	entry          int32
}

// An entry says that a rule matches if its tail matches the rest of the path.
type entry struct {
	rule, tail, next int32
}

// Tails that nearly all rules have need no program. Others are indexes of programs.
const (
	tailNone    = -1 - iota // nothing
	tailSubtree             // (/.*)?
	tailAny                 // .*
)

// Limits on patterns, in bytes.
const (
	maxPattern = 4096
	maxSlow    = 1 << 20 // of all that are left to package pcre
)

// maxHeads bounds the spellings under which one rule is entered, and maxSpread
// the size of tree beyond which each rule gets one.
const (
	maxHeads  = 16
	maxSpread = 1 << 20
)

// An indexer holds what is needed only while an index is built.
type indexer struct {
	*index
	compiler compiler
	tails    map[string]int32
	word     []byte
	slow     int // bytes of such patterns so far
}

func newIndexer(x *index, rules int) *indexer {
	x.nodes = make([]node, 1, 1+2*rules)
	x.entries = make([]entry, 1, 1+rules*3/2)
	x.text = make([]byte, 0, 16*rules)
	return &indexer{index: x, tails: make(map[string]int32, rules/8)}
}

// add enters a pattern for the given rule.
func (x *indexer) add(pattern string, rule int32) (err error) {
	if len(pattern) > maxPattern {
		return fmt.Errorf("it is longer than the limit of %d bytes", maxPattern)
	}
	var room [maxHeads]int32
	heads, rest := x.addHeads(room[:1], strings.TrimPrefix(pattern, "^"))
	tail, ok := x.tail(rest)
	if ok && tail >= 0 && x.programs[tail].loose {
		heads = append(heads[:0], 0)
		tail, ok = x.tail(pattern)
	}
	if !ok {
		if heads, tail, err = x.addSlow(heads, pattern); err != nil {
			return err
		}
	}
	for _, n := range heads {
		if last := x.nodes[n].entry; last == 0 || x.entries[last].rule != rule {
			x.nodes[n].entry = int32(len(x.entries))
			x.entries = append(x.entries, entry{rule, tail, last})
		}
	}
	return nil
}

// addSlow compiles a pattern that the compiler has refused, and returns its one head.
func (x *indexer) addSlow(heads []int32, pattern string) (_ []int32, tail int32, err error) {
	if x.slow += len(pattern); x.slow > maxSlow {
		return nil, 0, fmt.Errorf("the patterns with unusual syntax are together over the limit of %d KiB", maxSlow>>10)
	}
	re, err := pcre.Compile("^" + pattern + "$") // as libselinux wraps it
	if err != nil {
		return nil, 0, err
	}
	x.programs = append(x.programs, program{slow: re})
	return append(heads[:0], x.insert(0, []byte(re.Prefix()))), int32(len(x.programs) - 1), nil
}

// addHeads enters the literal start of a pattern, spelling out groups such as
// (vendor|system/vendor) and (64)?. It returns the nodes reached and the rest.
func (x *indexer) addHeads(heads []int32, pattern string) ([]int32, string) {
	for {
		pattern = x.literal(pattern)
		for i, n := range heads {
			heads[i] = x.insert(n, x.word)
		}
		choices, optional, rest, ok := plainGroup(pattern)
		if !ok || len(x.nodes) > maxSpread || len(heads)*(strings.Count(choices, "|")+2) > maxHeads {
			return heads, pattern
		}
		var room [maxHeads]int32
		before := append(room[:0], heads...)
		if !optional {
			heads = heads[:0]
		}
		for choice := range strings.SplitSeq(choices, "|") {
			x.literal(choice)
			for _, n := range before {
				heads = append(heads, x.insert(n, x.word))
			}
		}
		pattern = rest
	}
}

// literal puts the plain bytes that s starts with into x.word and returns the rest.
func (x *indexer) literal(s string) string {
	word, i, last := x.word[:0], 0, 0 // last is where the final byte is spelt
	for {
		if end := skipPlain(s, i); end > i {
			word, last, i = append(word, s[i:end]...), end-1, end
		}
		if i+1 >= len(s) || s[i] != '\\' || isAlnum(s[i+1]) {
			break
		}
		word, last, i = append(word, s[i+1]), i, i+2
	}
	if _, _, n := pcre.Counts(s[i:]); n > 0 && i > 0 {
		word, i = word[:len(word)-1], last // the quantifier needs its byte
	}
	x.word = word
	return s[i:]
}

// plainGroup recognises a leading (a|b) or (a|b)? whose choices are all literal.
func plainGroup(s string) (choices string, optional bool, rest string, ok bool) {
	if !strings.HasPrefix(s, "(") {
		return "", false, "", false
	}
	for i := 1; i < len(s); i++ {
		switch {
		case s[i] == ')':
			rest, optional = strings.CutPrefix(s[i+1:], "?")
			_, _, n := pcre.Counts(rest)
			return s[1:i], optional, rest, n == 0
		case strings.HasPrefix(s[i:], `\.`):
			i++
		case s[i] != '|' && isSpecial(s[i]):
			return "", false, "", false
		}
	}
	return "", false, "", false
}

// tail returns false if the compiler refuses s.
func (x *indexer) tail(s string) (int32, bool) {
	switch s {
	case "":
		return tailNone, true
	case "(/.*)?":
		return tailSubtree, true
	case ".*":
		return tailAny, true
	}
	if i, ok := x.tails[s]; ok {
		return i, true
	}
	p, ok := x.compiler.compile(s)
	if !ok {
		return 0, false
	}
	x.tails[s] = int32(len(x.programs))
	x.programs, x.sets = append(x.programs, p), x.compiler.sets
	return int32(len(x.programs) - 1), true
}

// insert returns the node that word leads to from n, making it if need be.
func (x *index) insert(n int32, word []byte) int32 {
	for len(word) > 0 {
		c := x.bringForward(n, word[0])
		if c == 0 {
			x.nodes = append(x.nodes, node{text: int32(len(x.text)), length: uint16(len(word)), first: word[0], sibling: x.nodes[n].child})
			x.text = append(x.text, word...)
			x.nodes[n].child = int32(len(x.nodes) - 1)
			return x.nodes[n].child
		}
		edge, same := x.edge(c), 1
		if len(edge) <= len(word) && string(edge) == string(word[:len(edge)]) {
			same = len(edge)
		}
		for same < len(edge) && same < len(word) && edge[same] == word[same] {
			same++
		}
		if same < len(edge) {
			c = x.split(n, c, same)
		}
		n, word = c, word[same:]
	}
	return n
}

// bringForward is child that makes the result the first child, which the next rule is likely to want.
func (x *index) bringForward(n int32, b byte) int32 {
	nodes := x.nodes
	first := nodes[n].child
	if first == 0 || nodes[first].first == b {
		return first
	}
	for before, c := first, nodes[first].sibling; c != 0; before, c = c, nodes[c].sibling {
		if nodes[c].first == b {
			nodes[before].sibling, nodes[c].sibling, nodes[n].child = nodes[c].sibling, first, c
			return c
		}
	}
	return 0
}

// split puts a new node between parent and its first child c. The number c keeps its meaning, as addHeads needs.
func (x *index) split(parent, c int32, length int) int32 {
	old, upper := x.nodes[c], int32(len(x.nodes))
	x.nodes = append(x.nodes, node{text: old.text, length: uint16(length), first: old.first, child: c, sibling: old.sibling})
	x.nodes[parent].child = upper
	old.text, old.length, old.sibling = old.text+int32(length), old.length-uint16(length), 0
	old.first = x.text[old.text]
	x.nodes[c] = old
	return upper
}

func (x *index) child(n int32, b byte) int32 {
	c := x.nodes[n].child
	for c != 0 && x.nodes[c].first != b {
		c = x.nodes[c].sibling
	}
	return c
}

func (x *index) edge(n int32) []byte {
	return x.text[x.nodes[n].text:][:x.nodes[n].length]
}

// step follows rest from n along one whole edge. It returns 0 if there is none.
func (x *index) step(n int32, rest string) (next int32, length int) {
	if rest == "" {
		return 0, 0
	}
	next = x.child(n, rest[0])
	edge := x.edge(next)
	if len(rest) < len(edge) || rest[:len(edge)] != string(edge) {
		return 0, 0
	}
	return next, len(edge)
}

// tailMatches reports whether a tail matches path from pos on; open is as in matcher.
func (x *index) tailMatches(tail int32, path string, pos int, open bool) (bool, error) {
	switch rest := path[pos:]; tail {
	case tailNone:
		return atEnd(rest), nil
	case tailSubtree:
		return atEnd(rest) || rest[0] == '/', nil
	case tailAny:
		return true, nil
	}
	if re := x.programs[tail].slow; re != nil && open {
		return true, nil
	} else if re != nil {
		return re.Match(path)
	}
	m := matcher{code: x.programs[tail].code, sets: x.sets, path: path, from: pos, open: open}
	return m.start(0, pos), nil
}

// below calls visit with each rule that might match a path longer than prefix,
// some more than once, until visit returns false. It returns false if visit did.
func (x *index) below(prefix string, visit func(rule int32) bool) bool {
	for n, pos := int32(0), 0; ; {
		for e := x.nodes[n].entry; e != 0; e = x.entries[e].next {
			if might, _ := x.tailMatches(x.entries[e].tail, prefix, pos, true); might && !visit(x.entries[e].rule) {
				return false
			}
		}
		rest := prefix[pos:]
		if next, length := x.step(n, rest); next != 0 {
			n, pos = next, pos+length
			continue
		}
		for c := x.nodes[n].child; c != 0; c = x.nodes[c].sibling {
			if edge := x.edge(c); len(edge) > len(rest) && string(edge[:len(rest)]) == rest && !x.subtree(c, visit) {
				return false
			}
		}
		return true
	}
}

func (x *index) subtree(n int32, visit func(rule int32) bool) bool {
	for e := x.nodes[n].entry; e != 0; e = x.entries[e].next {
		if !visit(x.entries[e].rule) {
			return false
		}
	}
	for c := x.nodes[n].child; c != 0; c = x.nodes[c].sibling {
		if !x.subtree(c, visit) {
			return false
		}
	}
	return true
}
