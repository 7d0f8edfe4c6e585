package pcre

import (
	"errors"
	"fmt"
	"math/bits"
	"strconv"
	"strings"
	"unicode"

	"github.com/seinit/seinit/internal/format/fnmatch"
)

// A Set is a class of bytes.
type Set [8]uint32

// Has reports whether b is in the set.
func (s *Set) Has(b byte) bool { return s[b>>5]&(1<<(b&31)) != 0 }

// Not returns all other bytes.
func (s Set) Not() Set {
	for i := range s {
		s[i] = ^s[i]
	}
	return s
}

func (s *Set) add(lo, hi byte, fold bool) {
	for b := int(lo); b <= int(hi); b++ {
		s[b>>5] |= 1 << (b & 31)
		if fold && isLetter(byte(b)) {
			s[(b^caseBit)>>5] |= 1 << (b & 31)
		}
	}
}

func (s *Set) only() (b byte, ok bool) {
	count := 0
	for i, word := range s {
		if count += bits.OnesCount32(word); word != 0 {
			b = byte(i<<5 + bits.TrailingZeros32(word))
		}
	}
	return b, count == 1
}

// ofRanges takes the first and the last byte of each range.
func ofRanges(ranges string) (set Set) {
	for i := 0; i < len(ranges); i += 2 {
		set.add(ranges[i], ranges[i+1], false)
	}
	return set
}

const (
	caseBit    = 0x20
	wordRanges = "09AZaz__"
	lineBreaks = "\n\r\x85\x85"
)

func isDigit(b byte) bool  { return '0' <= b && b <= '9' }
func isLetter(b byte) bool { return 'a' <= b|caseBit && b|caseBit <= 'z' }

// CutSet reads the class in brackets, or the escape such as \d, that a pattern
// starts with. It returns false for anything that is not simply one byte of a set.
func CutSet(pattern string) (set Set, rest string, ok bool) {
	p := parser{text: pattern}
	var err error
	switch {
	case p.take("["):
		set, err = p.class()
	case len(pattern) > 1 && strings.IndexByte("dDsSwWhHvVtnrx", pattern[1]) >= 0 && p.take(`\`):
		var m member
		m, err = p.byteEscape()
		set = m.all(false)
	default:
		return set, "", false
	}
	return set, p.text, err == nil
}

// A member is one byte or, if many is set, a class.
type member struct {
	b    byte
	many bool
	set  Set
}

func (m member) all(fold bool) Set {
	if !m.many {
		m.set.add(m.b, m.b, fold)
	}
	return m.set
}

func many(set Set, negated bool) member {
	if negated {
		set = set.Not()
	}
	return member{many: true, set: set}
}

// byteEscape reads what follows a backslash, if it stands for one byte.
func (p *parser) byteEscape() (member, error) {
	if p.text == "" {
		return member{}, errors.New(`it ends in a \`)
	}
	if b := p.text[0]; '0' <= b && b <= '7' {
		return p.code(8, 3)
	}
	b := p.next()
	if i := strings.IndexByte("abefnrt", b); i >= 0 {
		return member{b: "\a\b\x1b\f\n\r\t"[i]}, nil
	}
	if i := strings.IndexByte("dswhv", b|caseBit); i >= 0 && isLetter(b) {
		return many(ofRanges([...]string{"09", "\t\r  ", wordRanges, "\t\t  \xa0\xa0", lineBreaks}[i]), b < 'a'), nil
	}
	switch {
	case b == 'x' && p.take("{"):
		return p.bracedCode(16)
	case b == 'x':
		return p.code(16, 2)
	case b == 'o' && p.take("{"):
		return p.bracedCode(8)
	case b == 'c' && p.text != "" && ' ' <= p.text[0] && p.text[0] <= '~':
		return member{b: byte(unicode.ToUpper(rune(p.next()))) ^ 0x40}, nil
	case b == 'p' || b == 'P':
		return p.property(b == 'P')
	case isLetter(b):
		return member{}, fmt.Errorf(`the escape \%c means nothing here`, b)
	}
	return member{b: b}, nil
}

// code reads a byte's number, of up to so many digits.
func (p *parser) code(base, digits int) (member, error) {
	n := 0
	for ; digits > 0 && p.text != ""; digits-- {
		digit, err := strconv.ParseUint(p.text[:1], base, 8)
		if err != nil {
			break
		}
		if n, p.text = n*base+int(digit), p.text[1:]; n > 0xff {
			return member{}, errors.New("a character's code is above 255")
		}
	}
	return member{b: byte(n)}, nil
}

func (p *parser) bracedCode(base int) (member, error) {
	before := p.text
	m, err := p.code(base, len(before))
	if err == nil && (p.text == before || !p.take("}")) {
		err = errors.New("a character's code in { } must be digits alone")
	}
	return m, err
}

// property reads a Unicode category, for which bytes count as Latin-1.
func (p *parser) property(negated bool) (member, error) {
	var name string
	if p.take("{") {
		negated = negated != p.take("^")
		name, _ = p.until('}')
	} else if p.text != "" {
		name = string(p.next())
	}
	set, known := Set{}, false
	for _, c := range [...]struct {
		name  string
		table *unicode.RangeTable
	}{
		{"Cc", unicode.Cc}, {"Cf", unicode.Cf}, {"Ll", unicode.Ll}, {"Lo", unicode.Lo}, {"Lu", unicode.Lu}, {"Nd", unicode.Nd},
		{"No", unicode.No}, {"Pc", unicode.Pc}, {"Pd", unicode.Pd}, {"Pe", unicode.Pe}, {"Pf", unicode.Pf}, {"Pi", unicode.Pi},
		{"Po", unicode.Po}, {"Ps", unicode.Ps}, {"Sc", unicode.Sc}, {"Sk", unicode.Sk}, {"Sm", unicode.Sm}, {"So", unicode.So}, {"Zs", unicode.Zs},
	} {
		if name != c.name && name != c.name[:1] && name != "Any" {
			continue
		}
		known = true
		for b := range 256 {
			if unicode.Is(c.table, rune(b)) {
				set.add(byte(b), byte(b), false)
			}
		}
	}
	if !known {
		return member{}, fmt.Errorf(`the property \p{%.40s} is not supported, only the general categories are`, name)
	}
	return many(set, negated), nil
}

// class reads what follows a [.
func (p *parser) class() (set Set, err error) {
	if posixLength(p.text) > 0 {
		return set, errors.New("a POSIX class needs two pairs of brackets, as in [[:digit:]]")
	}
	negated := p.takeSyntax("^")
	for first := true; first || !p.takeSyntax("]"); first = false {
		lo, err := p.member()
		if err != nil {
			return set, err
		}
		hi := lo
		if p.takeSyntax("-") {
			if p.skipQuotes(); !p.quoting && strings.HasPrefix(p.text, "]") {
				set.add('-', '-', false)
			} else if hi, err = p.member(); err != nil {
				return set, err
			} else if lo.many || hi.many || hi.b < lo.b {
				return set, errors.New("a range in [ ] must lead from one character up to another")
			}
		}
		if !lo.many {
			set.add(lo.b, hi.b, p.has(ignoreCase))
		}
		for i, word := range lo.set {
			set[i] |= word
		}
	}
	return many(set, negated).set, nil
}

func (p *parser) member() (member, error) {
	if p.skipQuotes(); p.text == "" {
		return member{}, errors.New("a [ is never closed")
	}
	b := p.next()
	if b == '\\' && !p.quoting {
		return p.byteEscape()
	}
	n := posixLength(p.text)
	if b != '[' || n == 0 || p.quoting {
		return member{b: b}, nil
	}
	word := p.text[:n]
	p.text = p.text[n:]
	name, negated := strings.CutPrefix(word[1:n-2], "^")
	ranges := fnmatch.ClassRanges(name)
	switch {
	case name == "ascii":
		ranges = "\x00\x7f"
	case name == "word":
		ranges = wordRanges
	case p.has(ignoreCase) && (name == "upper" || name == "lower"):
		ranges = "AZaz"
	}
	if ranges == "" || word[0] != ':' {
		return member{}, fmt.Errorf("there is no class [%s", word)
	}
	return many(ofRanges(ranges), negated), nil
}

// posixLength measures ":name:]", ".name.]" or "=name=]" at the start of s, or returns 0.
func posixLength(s string) int {
	if s == "" || s[0] != ':' && s[0] != '.' && s[0] != '=' {
		return 0
	}
	for i := 1; i+1 < len(s); i++ {
		switch {
		case s[i] == '\\' && (s[i+1] == ']' || s[i+1] == '\\'):
			i++
		case s[i] == ']' || s[i] == '[' && s[i+1] == s[0]:
			return 0
		case s[i] == s[0] && s[i+1] == ']':
			return i + 2
		}
	}
	return 0
}
