package pcre

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// MaxNesting is how deep groups may lie within groups.
const MaxNesting = 64

const maxCount = 65535

// Options, as a group such as (?i) sets them, in the order of optionLetters.
const (
	ignoreCase = 1 << iota
	multiline
	noCapture
	dotAll
	extended
	duplicateNames
	ungreedy

	optionLetters = "imnsxJU"
)

type parser struct {
	text    string // what is left of the pattern
	quoting bool   // between \Q and \E
	options int
	depth   int
	looking int // look-arounds that are open

	groups []*node
	last   int // the number of the group that was opened last
	names  map[string]int
	uses   []use
}

// A use is a node that names a group, which may come later in the pattern.
type use struct {
	node *node
	name string // or else the node has the number
}

// Compile reads a pattern.
func Compile(pattern string) (*Regexp, error) {
	p := parser{text: pattern, options: dotAll, groups: make([]*node, 1), names: map[string]int{}}
	branches, err := p.branches(false)
	if err != nil {
		return nil, err
	}
	if p.text != "" {
		return nil, errors.New("a ) closes no group")
	}
	p.groups[0] = anyOf(branches)
	for _, u := range p.uses {
		if u.name != "" {
			if u.node.group = p.names[u.name]; u.node.group == 0 {
				return nil, fmt.Errorf("no group is named %s", u.name)
			}
		}
		if n := u.node.group; n < 0 || n >= len(p.groups) || n == 0 && u.node.kind != call {
			return nil, fmt.Errorf("there is no group %d", n)
		}
	}
	return &Regexp{p.groups}, nil
}

func (p *parser) has(option int) bool { return p.options&option != 0 }

func (p *parser) next() (b byte) {
	b, p.text = p.text[0], p.text[1:]
	return b
}

func (p *parser) take(prefix string) (ok bool) {
	p.text, ok = strings.CutPrefix(p.text, prefix)
	return ok
}

func (p *parser) until(end byte) (text string, found bool) {
	if text, p.text, found = strings.Cut(p.text, string(end)); !found {
		text = ""
	}
	return text, found
}

// takeSyntax is take for what has its meaning only outside \Q and \E.
func (p *parser) takeSyntax(prefix string) bool {
	p.skipQuotes()
	return !p.quoting && p.take(prefix)
}

func (p *parser) skipQuotes() {
	for {
		if p.take(`\E`) {
			p.quoting = false
		} else if p.quoting || !p.take(`\Q`) {
			return
		} else {
			p.quoting = true
		}
	}
}

// skipComments passes over all that stands for nothing, and reports whether syntax may follow.
func (p *parser) skipComments() bool {
	for p.skipQuotes(); !p.quoting; p.skipQuotes() {
		switch {
		case strings.HasPrefix(p.text, "(?#") && strings.Contains(p.text, ")"):
			p.until(')')
		case p.has(extended) && p.take("#"):
			p.until('\n')
		case p.has(extended) && p.text != "" && strings.IndexByte(" \t\n\v\f\r", p.text[0]) >= 0:
			p.next()
		default:
			return true
		}
	}
	return false
}

func wrap(k kind, subs ...*node) *node { return &node{kind: k, subs: subs} }

func anyOf(branches []*node) *node {
	if len(branches) == 1 {
		return branches[0]
	}
	return wrap(choice, branches...)
}

// branches reads alternatives up to a ) or the end. With reset, each numbers its groups alike.
func (p *parser) branches(reset bool) (list []*node, err error) {
	first, highest := p.last, p.last
	for more := true; more; more = p.take("|") {
		if reset {
			p.last = first
		}
		branch := wrap(sequence)
		for syntax := p.skipComments(); p.text != "" && (!syntax || p.text[0] != '|' && p.text[0] != ')'); syntax = p.skipComments() {
			n, repeatable, err := p.atom()
			if err == nil && repeatable {
				n, err = p.quantifier(n)
			}
			if err != nil {
				return nil, err
			}
			if n != nil {
				branch.subs = append(branch.subs, n)
			}
		}
		list, highest = append(list, branch), max(highest, p.last)
	}
	p.last = highest
	return list, nil
}

// Counts reads a quantifier at the start of s. Its length n is 0 if there is none; hi is -1 for no limit.
func Counts(s string) (lo, hi, n int) {
	if s == "" {
		return 0, 0, 0
	}
	switch s[0] {
	case '*':
		return 0, unbounded, 1
	case '+':
		return 1, unbounded, 1
	case '?':
		return 0, 1, 1
	case '{':
		body, _, closed := strings.Cut(s[1:], "}")
		from, to, ranged := strings.Cut(body, ",")
		if !closed || from == "" || strings.Trim(from+to, "0123456789") != "" {
			return 0, 0, 0 // such a brace stands for itself
		}
		lo, hi = count(from), count(to)
		if !ranged {
			hi = lo
		} else if to == "" {
			hi = unbounded
		}
		return lo, hi, len(body) + 2
	}
	return 0, 0, 0
}

// count reads digits, saturating above every limit.
func count(digits string) int {
	n, _ := strconv.ParseUint(digits, 10, 17)
	return int(n)
}

func (p *parser) quantifier(sub *node) (*node, error) {
	if !p.skipComments() {
		return sub, nil
	}
	lo, hi, length := Counts(p.text)
	switch word := p.text[:length]; {
	case length == 0:
		return sub, nil
	case max(lo, hi) > maxCount:
		return nil, fmt.Errorf("a count of %s is above %d", word, maxCount)
	case hi != unbounded && hi < lo:
		return nil, fmt.Errorf("the counts of %s are out of order", word)
	}
	p.text = p.text[length:]
	n := &node{kind: repeat, subs: []*node{sub}, min: lo, max: hi}
	syntax := p.skipComments()
	if syntax && p.take("+") {
		return wrap(atomic, n), nil
	}
	n.lazy = (syntax && p.take("?")) != p.has(ungreedy)
	return n, nil
}

func (p *parser) byteNode(m member) *node { return &node{set: m.all(p.has(ignoreCase))} }

func anchorNode(holds func(string, int) bool) *node { return &node{kind: anchor, holds: holds} }

func notNewline() *node { return &node{set: ofRanges("\n\n").Not()} }

// atom returns nil for a group that only sets options.
func (p *parser) atom() (n *node, repeatable bool, err error) {
	if p.quoting {
		return p.byteNode(member{b: p.next()}), true, nil
	}
	if _, _, n := Counts(p.text); n > 0 {
		return nil, false, fmt.Errorf("%s follows nothing that can be repeated", p.text[:n])
	}
	switch b := p.next(); {
	case b == '(':
		n, err = p.group()
		return n, n != nil, err
	case b == '^' && p.has(multiline):
		return anchorNode(atLineStart), false, nil
	case b == '^':
		return anchorNode(atStart), false, nil
	case b == '$' && p.has(multiline):
		return anchorNode(atLineEnd), false, nil
	case b == '$':
		return anchorNode(atEnd), false, nil
	case b == '.' && p.has(dotAll):
		return &node{set: Set{}.Not()}, true, nil
	case b == '.':
		return notNewline(), true, nil
	case b == '[' && p.take("[:<:]]"):
		p.text = `(?=\w)` + p.text
		return anchorNode(atBoundary), false, nil
	case b == '[' && p.take("[:>:]]"):
		p.text = `(?<=\w)` + p.text
		return anchorNode(atBoundary), false, nil
	case b == '[':
		set, err := p.class()
		return &node{set: set}, true, err
	case b == '\\':
		if n = p.anchorEscape(); n != nil {
			return n, false, nil
		}
		n, err = p.escape()
		return n, true, err
	default:
		return p.byteNode(member{b: b}), true, nil
	}
}

func (p *parser) anchorEscape() *node {
	switch {
	case p.take("b"):
		return anchorNode(atBoundary)
	case p.take("B"):
		return wrap(not, anchorNode(atBoundary))
	case p.take("A") || p.take("G"):
		return anchorNode(atStart)
	case p.take("Z"):
		return anchorNode(atEnd)
	case p.take("z"):
		return anchorNode(atVeryEnd)
	case p.looking == 0 && p.take("K"): // it changes only where a match is said to start
		return wrap(sequence)
	}
	return nil
}

func (p *parser) escape() (*node, error) {
	crlfOr := func(set Set) *node {
		return wrap(atomic, wrap(choice, wrap(sequence, p.byteNode(member{b: '\r'}), p.byteNode(member{b: '\n'})), &node{set: set}))
	}
	switch digits := p.digits(); {
	case p.take("N"):
		return notNewline(), nil
	case p.take("C"):
		return &node{set: Set{}.Not()}, nil
	case p.take("R"):
		return crlfOr(ofRanges(lineBreaks)), nil
	case p.take("X"):
		return crlfOr(Set{}.Not()), nil
	case p.take("g<"):
		return p.refer(call, '>')
	case p.take("g'"):
		return p.refer(call, '\'')
	case p.take("g{") || p.take("k{"):
		return p.refer(reference, '}')
	case p.take("k<"):
		return p.refer(reference, '>')
	case p.take("k'"):
		return p.refer(reference, '\'')
	case p.take("g"):
		before := p.text
		_ = p.take("-") || p.take("+")
		p.take(p.digits())
		return p.use(reference, before[:len(before)-len(p.text)])
	case digits != "" && digits[0] != '0' && (len(digits) == 1 || digits[0] >= '8' || count(digits) <= p.last): // else it is octal
		p.take(digits)
		return p.use(reference, digits)
	}
	m, err := p.byteEscape()
	return p.byteNode(m), err
}

// digits returns those that come next.
func (p *parser) digits() string {
	return p.text[:len(p.text)-len(strings.TrimLeft(p.text, "0123456789"))]
}
