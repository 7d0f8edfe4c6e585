package protections

import (
	"fmt"
	"slices"
	"strings"
)

// Is reports whether a type has an attribute, as binpolicy.Policy.Is does.
type Is func(typ, attribute string) bool

// Access is one permission between two types.
type Access struct{ Source, Target, Class, Perm string }

func (a Access) String() string {
	target := a.Target
	if target == a.Source {
		target = "self"
	}
	return fmt.Sprintf("allow %s %s:%s %s;", a.Source, target, a.Class, a.Perm)
}

// A Rule is the accesses that an allow or neverallow statement speaks of.
type Rule struct{ sources, targets, classes, perms Set }

// A Set is a name, a list such as { a b -c }, *, or the complement ~ of one of those.
type Set struct {
	names, except []string
	complement    bool
}

// Lists reports whether the set has a name as it is written.
func (s Set) Lists(name string) bool { return slices.Contains(s.names, name) }

// Open reports whether the set is more than a list of names.
func (s Set) Open() bool { return s.complement || s.except != nil || s.Lists("*") }

var spaced = strings.NewReplacer("{", " { ", "}", " } ", "~", " ~ ", ":", " ", ";", " ")

// ParseSets reads what follows the keyword of a statement whose macros are expanded.
func ParseSets(text string) (sets []Set) {
	var s Set
	depth, minus := 0, false
	for word := range strings.FieldsSeq(spaced.Replace(text)) {
		switch name, negated := strings.CutPrefix(word, "-"); {
		case word == "~":
			s.complement = true
			continue
		case word == "-":
			minus = true
			continue
		case word == "{":
			depth++
		case word == "}":
			depth--
		case negated || minus:
			s.except, minus = append(s.except, name), false
		default:
			s.names = append(s.names, name)
		}
		if depth == 0 {
			sets, s = append(sets, s), Set{}
		}
	}
	return sets
}

// ParseRule is ParseSets for the sources, targets, classes and permissions of a rule.
func ParseRule(text string) (r Rule, ok bool) {
	sets := ParseSets(text)
	if len(sets) != 4 {
		return r, false
	}
	return Rule{sets[0], sets[1], sets[2], sets[3]}, true
}

// Covers reports whether the rule speaks of an access.
func (r Rule) Covers(is Is, a Access) bool {
	return r.perms.has(func(name string) bool { return name == a.Perm }) &&
		r.classes.has(func(name string) bool { return name == a.Class }) &&
		r.sources.has(func(name string) bool { return name == a.Source || is(a.Source, name) }) &&
		r.targets.has(func(name string) bool {
			return name == a.Target || name == "self" && a.Source == a.Target || is(a.Target, name)
		})
}

func (s Set) has(matches func(name string) bool) bool {
	in := s.Lists("*") || slices.ContainsFunc(s.names, matches)
	return (in && !slices.ContainsFunc(s.except, matches)) != s.complement
}
