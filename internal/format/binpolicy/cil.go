package binpolicy

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// maxNesting bounds parentheses, line marks and chains of attributes in CIL.
const maxNesting = 256

// node is a CIL symbol or list.
type node struct {
	atom string
	list []node
}

func (n node) isList() bool { return n.atom == "" }

// Place is where a CIL statement stands and, if the file has line marks, where
// the statement that it was made from stands.
type Place struct{ CIL, Origin source.Pos }

func (p Place) String() string {
	if p.Origin.File != "" {
		return p.Origin.String()
	}
	return p.CIL.String()
}

type statement struct {
	Place
	keyword string
	args    []node
}

// Sources holds what compiling drops from CIL files: assertions, the attributes
// that only they use, and the places of statements. The zero value is empty.
type Sources struct {
	sets       map[string][]node // each attribute's typeattributeset expressions
	permissive map[string]Place
	assertions []statement
	allows     []statement
	nested     []Place // of containers, such as blocks, that hold assertions
}

// Add reads one CIL file. An error is a source.Problem.
func (s *Sources) Add(name, text string) error {
	if s.sets == nil {
		s.sets, s.permissive = map[string][]node{}, map[string]Place{}
	}
	sc := scanner{text: text, pos: source.Pos{File: name, Line: 1}}
	if len(text) > MaxSize {
		return sc.fault("the file is larger than the limit of %d MiB", MaxSize>>20)
	}
	for {
		if err := sc.skipSpace(); err != nil || sc.text == "" {
			return err
		}
		place := sc.place()
		n, err := sc.node(0)
		if err != nil {
			return err
		}
		if len(n.list) == 0 || n.list[0].isList() {
			sc.pos = place.CIL
			return sc.fault("expected a statement in parentheses")
		}
		s.keep(statement{place, n.list[0].atom, n.list[1:]})
	}
}

// With returns the sources and one more CIL file, and leaves s as it is.
func (s *Sources) With(name, text string) (*Sources, error) {
	t := &Sources{
		sets: maps.Clone(s.sets), permissive: maps.Clone(s.permissive),
		assertions: slices.Clip(s.assertions), allows: slices.Clip(s.allows), nested: slices.Clip(s.nested),
	}
	for name, exprs := range t.sets {
		t.sets[name] = slices.Clip(exprs)
	}
	return t, t.Add(name, text)
}

func (s *Sources) keep(st statement) {
	switch {
	case st.keyword == "neverallow" || st.keyword == "neverallowx":
		s.assertions = append(s.assertions, st)
	case len(st.args) == 0:
	case st.keyword == "allow" || st.keyword == "allowx":
		s.allows = append(s.allows, st)
	case st.keyword == "typeattribute" || st.keyword == "typeattributeset":
		s.sets[st.args[0].atom] = append(s.sets[st.args[0].atom], st.args[1:]...)
	case st.keyword == "typepermissive":
		s.permissive[st.args[0].atom] = st.Place
	case slices.ContainsFunc(st.args, holdsAssertion):
		s.nested = append(s.nested, st.Place)
	}
}

func holdsAssertion(n node) bool {
	return strings.HasPrefix(n.atom, "neverallow") || slices.ContainsFunc(n.list, holdsAssertion)
}

// HasAttribute reports whether the sources declare an attribute, be it one
// that compiling drops.
func (s *Sources) HasAttribute(name string) bool {
	_, ok := s.sets[name]
	return ok
}

// Permissive returns the place of the statement that makes a domain permissive.
func (s *Sources) Permissive(domain string) (Place, bool) {
	p, ok := s.permissive[domain]
	return p, ok
}

type lineMark struct {
	origin  source.Pos
	at      int  // the line of the mark itself
	advance bool // lms counts on from origin; lmx stays there
}

type scanner struct {
	text  string
	pos   source.Pos
	marks []lineMark
	stack []node // elements of the lists that are open
}

func (s *scanner) fault(format string, args ...any) error {
	return source.Problem{Pos: s.pos, Severity: source.Error, Rule: "syntax", Message: fmt.Sprintf(format, args...)}
}

func (s *scanner) place() Place {
	p := Place{CIL: s.pos}
	if len(s.marks) > 0 {
		m := s.marks[len(s.marks)-1]
		if p.Origin = m.origin; m.advance {
			p.Origin.Line += s.pos.Line - m.at - 1
		}
	}
	return p
}

func (s *scanner) skipSpace() error {
	for s.text != "" {
		switch s.text[0] {
		case '\n':
			s.pos.Line++
			fallthrough
		case ' ', '\t', '\r':
			s.text = s.text[1:]
		case ';':
			comment, _, _ := strings.Cut(s.text, "\n")
			s.text = s.text[len(comment):]
			if s.lineMark(comment); len(s.marks) > maxNesting {
				return s.fault("line marks nest deeper than the limit of %d", maxNesting)
			}
		default:
			return nil
		}
	}
	return nil
}

func (s *scanner) lineMark(comment string) {
	mark, ok := strings.CutPrefix(strings.TrimSpace(comment), ";;* ")
	if !ok {
		return
	}
	kind, rest, _ := strings.Cut(mark, " ")
	number, file, _ := strings.Cut(rest, " ")
	line, _ := strconv.Atoi(number)
	if kind == "lms" || kind == "lmx" {
		s.marks = append(s.marks, lineMark{source.Pos{File: strings.Trim(file, `"`), Line: line}, s.pos.Line, kind == "lms"})
	} else if kind == "lme" && len(s.marks) > 0 {
		s.marks = s.marks[:len(s.marks)-1]
	}
}

func (s *scanner) node(depth int) (node, error) {
	end := 0
	switch s.text[0] {
	case '(':
		return s.list(depth)
	case ')':
		return node{}, s.fault("this ) closes nothing")
	case '"':
		if end = strings.IndexAny(s.text[1:], "\"\n") + 2; end == 1 || s.text[end-1] != '"' {
			return node{}, s.fault("a quotation is not closed")
		}
	default:
		for end < len(s.text) && !endsSymbol(s.text[end]) {
			end++
		}
	}
	n := node{atom: s.text[:end]}
	s.text = s.text[end:]
	return n, nil
}

func endsSymbol(c byte) bool {
	return c == ' ' || c == ')' || c == '(' || c == '\n' || c == '\t' || c == '\r' || c == ';' || c == '"'
}

func (s *scanner) list(depth int) (node, error) {
	if depth >= maxNesting {
		return node{}, s.fault("parentheses nest deeper than the limit of %d", maxNesting)
	}
	opened, base := s.pos, len(s.stack)
	s.text = s.text[1:]
	for {
		if err := s.skipSpace(); err != nil {
			return node{}, err
		}
		if s.text == "" {
			s.pos = opened
			return node{}, s.fault("this ( is not closed")
		}
		if s.text[0] == ')' {
			n := node{list: append([]node(nil), s.stack[base:]...)}
			s.text, s.stack = s.text[1:], s.stack[:base]
			return n, nil
		}
		n, err := s.node(depth + 1)
		if err != nil {
			return n, err
		}
		s.stack = append(s.stack, n)
	}
}
