package binpolicy

import (
	"slices"
	"strings"
)

// maxTerms bounds the length of a constraint or a condition.
const maxTerms = 1024

const (
	termNot = iota + 1
	termAnd
	termOr
	termCompare
	termNames
)

const (
	attrUser = 1 << iota
	attrRole
	attrType
	attrTarget
	_ // the process, in validatetrans
	attrL1L2
	attrL1H2
	attrH1L2
	attrH1H2
	attrL1H1
	attrL2H2
)

const (
	opEqual = iota + 1
	opNotEqual
	opDominates
	opDominatedBy
	opIncomparable
)

// constraint withholds perms unless its expression, in postfix order, holds.
type constraint struct {
	perms uint32
	terms []term
}

type term struct {
	kind, attr, op int
	names          bitmap
	written        bitmap // names before attributes were expanded
}

// fold evaluates the expression. The parser has checked the stack's depth.
func fold[T any](c constraint, leaf func(term) T, not func(T) T, join func(kind int, a, b T) T) T {
	var stack []T
	for _, t := range c.terms {
		top := len(stack) - 1
		switch t.kind {
		case termNot:
			stack[top] = not(stack[top])
		case termAnd, termOr:
			stack = append(stack[:top-1], join(t.kind, stack[top-1], stack[top]))
		default:
			stack = append(stack, leaf(t))
		}
	}
	return stack[0]
}

func (p *Policy) holds(c constraint, source, target Context) bool {
	return fold(c,
		func(t term) bool { return p.termHolds(t, source, target) },
		func(a bool) bool { return !a },
		func(kind int, a, b bool) bool { return a && b || kind == termOr && (a || b) })
}

func (c Context) field(attr int) int {
	switch {
	case attr&attrUser != 0:
		return c.user
	case attr&attrRole != 0:
		return c.role
	}
	return c.typ
}

// operands gives the levels that a term compares, and their names.
func operands(attr int, s, t Context) (a, b level, aName, bName string) {
	switch attr {
	case attrL1H2:
		return s.low, t.high, "l1", "h2"
	case attrH1L2:
		return s.high, t.low, "h1", "l2"
	case attrH1H2:
		return s.high, t.high, "h1", "h2"
	case attrL1H1:
		return s.low, s.high, "l1", "h1"
	case attrL2H2:
		return t.low, t.high, "l2", "h2"
	}
	return s.low, t.low, "l1", "l2"
}

func (p *Policy) termHolds(t term, source, target Context) bool {
	var equal, above, below bool
	switch {
	case t.kind == termNames && t.attr&attrTarget != 0:
		equal = t.names.has(target.field(t.attr))
	case t.kind == termNames:
		equal = t.names.has(source.field(t.attr))
	case t.attr >= attrL1L2:
		a, b, _, _ := operands(t.attr, source, target)
		above, below = a.dominates(b), b.dominates(a)
		equal = above && below
	default:
		equal = source.field(t.attr) == target.field(t.attr)
		above = p.roles[p.roleNames[source.role]].dominates.has(target.role)
		below = p.roles[p.roleNames[target.role]].dominates.has(source.role)
	}
	switch t.op {
	case opEqual:
		return equal
	case opNotEqual:
		return !equal
	case opDominates:
		return above
	case opDominatedBy:
		return below
	}
	return !above && !below
}

func (c constraint) usesLevels() bool {
	return slices.ContainsFunc(c.terms, func(t term) bool { return t.kind == termCompare && t.attr >= attrL1L2 })
}

// describe writes the expression as policy sources do.
func (p *Policy) describe(c constraint) string {
	return fold(c, p.describeTerm,
		func(a string) string { return "not (" + a + ")" },
		func(kind int, a, b string) string {
			if kind == termAnd {
				return "(" + a + " and " + b + ")"
			}
			return "(" + a + " or " + b + ")"
		})
}

func (p *Policy) describeTerm(t term) string {
	op := map[int]string{
		opEqual: " == ", opNotEqual: " != ", opDominates: " dom ", opDominatedBy: " domby ", opIncomparable: " incomp ",
	}[t.op]
	if t.attr >= attrL1L2 {
		_, _, a, b := operands(t.attr, Context{}, Context{})
		return a + op + b
	}
	letter, names := "t", p.names(t.written)
	if t.attr&attrType == 0 {
		table := p.roleNames
		if letter, names = "r", nil; t.attr&attrUser != 0 {
			letter, table = "u", p.userNames
		}
		for id := range t.names.all() {
			names = append(names, table[id])
		}
	}
	if t.kind == termCompare {
		return letter + "1" + op + letter + "2"
	}
	if t.attr&attrTarget != 0 {
		return letter + "2" + op + shortSet(names)
	}
	return letter + "1" + op + shortSet(names)
}

// shortSet is Set for a list that old policies store fully expanded.
func shortSet(names []string) string {
	if len(names) > 6 {
		names = append(names[:5:5], "...")
	}
	return Set(names)
}

// Set writes names as policy sources do: one bare, several in braces.
func Set(names []string) string {
	if len(names) == 1 {
		return names[0]
	}
	return "{ " + strings.Join(names, " ") + " }"
}
