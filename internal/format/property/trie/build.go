package trie

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
	"strings"
)

// A Rule gives a context, and perhaps a type, to a name or to all names with a prefix.
type Rule struct {
	Name    string
	Context string
	Type    string // "" keeps the type of the next shorter prefix
	Exact   bool
}

// Build makes the index of rules, which must be sorted by name, with no two of
// one kind for a name. Names that match no rule get fallback's context and type.
func Build(rules []*Rule, fallback Rule) *Index {
	b := builder{contexts: map[string]uint32{fallback.Context: 0}, types: map[string]uint32{fallback.Type: 0}}
	for _, r := range rules {
		b.contexts[r.Context] = 0
		b.types[r.Type] = 0
	}
	// Android's rules take about 60 bytes each, so this rarely grows.
	b.data = make([]byte, headerSize, 256+72*len(rules))
	b.put(0, formatVersion)
	b.put(headerMinVersion, formatVersion)
	x := &Index{ordered: true}
	x.contexts = b.table(headerContexts, b.contexts)
	x.types = b.table(headerTypes, b.types)
	b.types[""] = inherit
	root := b.node(branch{"root", rules}, 0, &fallback)
	b.put(headerRoot, root)
	b.put(headerFileSize, uint32(len(b.data)))
	x.data = b.data
	return x
}

// A builder writes the tree straight from the sorted rules, in which those below
// one node are neighbours, so no tree is built in memory first.
type builder struct {
	data            []byte
	contexts, types map[string]uint32
}

// A branch is a node to be written and the rules at or below it.
type branch struct {
	name  string
	rules []*Rule
}

func (b *builder) put(off, value uint32) { binary.NativeEndian.PutUint32(b.data[off:], value) }

// alloc appends zeroes, up to a word boundary, and returns where they start.
func (b *builder) alloc(size int) uint32 {
	off := len(b.data)
	b.data = append(b.data, make([]byte, (size+3)&^3)...)
	return uint32(off)
}

func (b *builder) text(s string) uint32 {
	off := b.alloc(len(s) + 1)
	copy(b.data[off:], s)
	return off
}

// table writes the keys of numbers in order, and stores the place of each in numbers.
func (b *builder) table(header uint32, numbers map[string]uint32) []string {
	sorted := slices.AppendSeq(make([]string, 0, len(numbers)), maps.Keys(numbers))
	slices.Sort(sorted)
	off := b.alloc(4 + 4*len(sorted))
	b.put(header, off)
	b.put(off, uint32(len(sorted)))
	for i, s := range sorted {
		numbers[s], sorted[i] = uint32(i), strings.Clone(s) // s is a part of a whole file's text
		b.put(off+4+4*uint32(i), b.text(s))
	}
	return sorted
}

func (b *builder) rule(name string, r *Rule) uint32 {
	off := b.alloc(ruleSize)
	b.put(off+ruleName, b.text(name))
	b.put(off+ruleNameLen, uint32(len(name)))
	context, typ := inherit, inherit
	if r != nil {
		context, typ = b.contexts[r.Context], b.types[r.Type]
	}
	b.put(off+ruleContext, context)
	b.put(off+ruleType, typ)
	return off
}

// list writes the list at field, with item called for each of n offsets.
func (b *builder) list(field uint32, n int, item func(i int) uint32) {
	array := b.alloc(4 * n)
	b.put(field, uint32(n))
	b.put(field+4, array)
	for i := range n {
		b.put(array+4*uint32(i), item(i))
	}
}

// node writes a branch whose rules share their first skip bytes.
func (b *builder) node(br branch, skip int, own *Rule) uint32 {
	prefixes, exact, children := make([]*Rule, 0, 8), make([]*Rule, 0, 32), make([]branch, 0, 8)
	for rules := br.rules; len(rules) > 0; {
		r, n := rules[0], 1
		switch part, _, more := strings.Cut(r.Name[skip:], "."); {
		case more:
			for n < len(rules) && strings.HasPrefix(rules[n].Name[skip:], r.Name[skip:skip+len(part)+1]) {
				n++
			}
			children = append(children, branch{part, rules[:n]})
		case r.Exact:
			exact = append(exact, r)
		case part == "":
			own = r
		default:
			prefixes = append(prefixes, r)
		}
		rules = rules[n:]
	}
	slices.SortFunc(prefixes, func(p, q *Rule) int {
		return cmp.Or(len(q.Name)-len(p.Name), strings.Compare(p.Name, q.Name))
	})
	// "a-b." sorts before "a.", but the node "a" belongs before "a-b".
	slices.SortFunc(children, func(p, q branch) int { return strings.Compare(p.name, q.name) })

	off := b.alloc(nodeSize)
	b.put(off+nodeRule, b.rule(br.name, own))
	b.list(off+nodePrefixes, len(prefixes), func(i int) uint32 { return b.rule(prefixes[i].Name[skip:], prefixes[i]) })
	b.list(off+nodeExact, len(exact), func(i int) uint32 { return b.rule(exact[i].Name[skip:], exact[i]) })
	b.list(off+nodeChildren, len(children), func(i int) uint32 { return b.node(children[i], skip+len(children[i].name)+1, nil) })
	return off
}
