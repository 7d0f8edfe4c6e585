// Package label answers which security context a file should have, from
// Android's file_contexts and exactly as libselinux would.
//
// A rule without metacharacters beats every pattern; otherwise the later rule
// wins. Patterns are PCRE2's, without callouts, the items that start with (* and
// Unicode scripts. A faulty line is refused with its file and number. So are more
// than 200,000 rules, a pattern longer than 4096 bytes, and groups nested more
// than 64 deep.
package label

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// None is the context of a rule that says to leave a file's label alone.
const None = "<<none>>"

// Rule is one line of a file_contexts.
type Rule struct {
	source.Pos
	Pattern string
	Type    Type
	Context string // or None
	Literal bool   // it ranks above all patterns
}

// String returns the rule as a line of a file_contexts.
func (r Rule) String() string {
	if r.Type == Any {
		return r.Pattern + " " + r.Context
	}
	return r.Pattern + " -" + string(typeLetters[r.Type&7]) + " " + r.Context
}

// Contexts is a set of rules. It never changes, so it is safe for concurrent use.
type Contexts struct {
	files []string
	rules []rule
	index index
}

type rule struct {
	pattern, context string
	file, line       int32
	fixed            uint16 // length of the pattern before its first metacharacter
	stem             uint16 // length of a plain first folder, with both its slashes
	typ              Type
	literal          bool
}

func (r *rule) admits(t Type) bool { return t == Any || r.typ == Any || r.typ == t }

// noRule stands for the number of a rule where there is none.
const noRule = -1

// Find returns the context for a file of type t at an absolute path. It is "" if
// no rule matches, or if the rule that wins says None. The error, a
// [source.Problem], names a pattern that takes too long to match with this path.
func (c *Contexts) Find(path string, t Type) (string, error) { return c.FindBest(path, nil, t) }

// FindBest is Find for a device that is also known by its symlinks. The first
// of the names that a literal rule matches decides; failing that, the one whose
// pattern has the longest fixed beginning.
func (c *Contexts) FindBest(path string, links []string, t Type) (string, error) {
	best, err := c.labelling(path, t)
	for _, link := range links {
		if err != nil || best != nil && best.literal {
			break
		}
		var r *rule
		if r, err = c.labelling(link, t); r != nil && (r.literal || best == nil && r.fixed > 0 || best != nil && r.fixed > best.fixed) {
			best = r
		}
	}
	if best == nil || err != nil {
		return "", err
	}
	return best.context, nil
}

// Lookup is Find for a caller that only asks. It returns false for no context, and for an error.
func (c *Contexts) Lookup(path string, t Type) (string, bool) { return c.BestMatch(path, nil, t) }

// BestMatch is to FindBest what Lookup is to Find.
func (c *Contexts) BestMatch(path string, links []string, t Type) (string, bool) {
	context, _ := c.FindBest(path, links, t)
	return context, context != ""
}

// Matches returns every rule that matches a file: first the one that wins, then
// those it wins over, in falling precedence.
func (c *Contexts) Matches(path string, t Type) []Rule {
	var all []int32
	_, _ = c.search(path, t, &all) // a pattern that was given up is among them
	slices.SortFunc(all, func(a, b int32) int { return cmp.Compare(c.rank(b), c.rank(a)) })
	return c.export(slices.Compact(all))
}

// Rules returns all rules in the order read.
func (c *Contexts) Rules() []Rule {
	rules := make([]Rule, len(c.rules))
	for i := range rules {
		rules[i] = c.rule(int32(i))
	}
	return rules
}

// RulesBelow returns, in the order read, the rules that might match something
// within dir, at any depth. No other rule does.
func (c *Contexts) RulesBelow(dir string) []Rule {
	var all []int32
	c.index.below(asPrefix(dir), func(i int32) bool {
		all = append(all, i)
		return true
	})
	slices.Sort(all)
	return c.export(slices.Compact(all))
}

// LabelsBelow reports whether some rule might give a context to something within dir.
func (c *Contexts) LabelsBelow(dir string) bool {
	return !c.index.below(asPrefix(dir), func(i int32) bool { return c.rules[i].context == None })
}

func (c *Contexts) export(numbers []int32) []Rule {
	rules := make([]Rule, len(numbers))
	for i, n := range numbers {
		rules[i] = c.rule(n)
	}
	return rules
}

func (c *Contexts) rule(i int32) Rule {
	r := &c.rules[i]
	return Rule{source.Pos{File: c.files[r.file], Line: int(r.line)}, r.pattern, r.typ, r.context, r.literal}
}

func (c *Contexts) rank(i int32) int32 {
	if c.rules[i].literal {
		return maxRules + i
	}
	return i
}

// labelling returns the rule that wins, if it gives a context.
func (c *Contexts) labelling(path string, t Type) (*rule, error) {
	i, err := c.search(path, t, nil)
	if err != nil {
		r := c.rule(i)
		return nil, source.Problem{Pos: r.Pos, Severity: source.Error, Rule: "syntax", Message: fmt.Sprintf("cannot label %q by %s: %v", path, r.Pattern, err)}
	} else if i == noRule || c.rules[i].context == None {
		return nil, nil
	}
	return &c.rules[i], nil
}

// search returns the rule that wins or, if all is not nil, gathers all that match. A pattern that is
// given up might have matched, so it wins over lower ones, with its error.
func (c *Contexts) search(path string, t Type, all *[]int32) (_ int32, gaveUp error) {
	if path = clean(path); path == "" {
		return noRule, nil
	}
	// The longest heads are tried first: they tend to win, which spares running the others' tails.
	type stop struct{ node, pos int32 }
	var room [16]stop
	x, stops := &c.index, room[:0]
	for n, pos := int32(0), 0; ; {
		if x.nodes[n].entry != 0 {
			stops = append(stops, stop{n, int32(pos)})
		}
		next, length := x.step(n, path[pos:])
		if next == 0 {
			break
		}
		n, pos = next, pos+length
	}
	best, bestRank := int32(noRule), int32(-1)
	for _, s := range slices.Backward(stops) {
		for i := x.nodes[s.node].entry; i != 0; i = x.entries[i].next {
			e := x.entries[i]
			r, rank := &c.rules[e.rule], c.rank(e.rule)
			// libselinux compares the stem as plain text, whatever the pattern makes of it.
			if rank <= bestRank || !r.admits(t) || !strings.HasPrefix(path, r.pattern[:r.stem]) {
				continue
			}
			matches, err := x.tailMatches(e.tail, path, int(s.pos), false)
			if !matches && err == nil {
				continue
			}
			if all != nil {
				*all = append(*all, e.rule)
			} else {
				best, bestRank, gaveUp = e.rule, rank, err
			}
		}
	}
	return best, gaveUp
}

// clean drops doubled and trailing slashes. Like libselinux, it leaves dots alone.
func clean(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	if len(path) > 1 {
		return strings.TrimSuffix(path, "/")
	}
	return path
}

func asPrefix(dir string) string { return strings.TrimSuffix(clean(dir), "/") + "/" }
