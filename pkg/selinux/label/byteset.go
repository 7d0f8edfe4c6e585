package label

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/fnmatch"
)

// A byteSet is a character class. Paths are bytes: libselinux runs PCRE without UTF-8.
type byteSet [8]uint32

func (s *byteSet) has(b byte) bool { return s[b>>5]&(1<<(b&31)) != 0 }

func (s *byteSet) add(lo, hi byte) {
	for b := int(lo); b <= int(hi); b++ {
		s[b>>5] |= 1 << (b & 31)
	}
}

func (s byteSet) not() byteSet {
	for i := range s {
		s[i] = ^s[i]
	}
	return s
}

// anyByte is the dot, which takes a newline too: libselinux sets PCRE2_DOTALL.
func anyByte() byteSet { return byteSet{}.not() }

// namedSet returns a POSIX class as the C locale has it.
func namedSet(name string) (set byteSet, ok bool) {
	ranges := fnmatch.ClassRanges(name)
	switch name { // PCRE's own
	case "ascii":
		ranges = "\x00\x7f"
	case "word":
		ranges = "09AZaz__"
	}
	for i := 0; i < len(ranges); i += 2 {
		set.add(ranges[i], ranges[i+1])
	}
	return set, ranges != ""
}

// A member is one byte or, if many is set, a class.
type member struct {
	b    byte
	many bool
	set  byteSet
}

func isAlnum(b byte) bool { return '0' <= b && b <= '9' || 'a' <= b|0x20 && b|0x20 <= 'z' }

// escape reads what follows a backslash.
func (c *compiler) escape() (member, error) {
	if c.text == "" {
		return member{}, errors.New(`it ends in a \ (write a space as \s or \x20)`)
	}
	b := c.text[0]
	c.text = c.text[1:]
	var class string
	switch b {
	case 'd', 'D':
		class = "digit"
	case 's', 'S':
		class = "space"
	case 'w', 'W':
		class = "word"
	case 't':
		return member{b: '\t'}, nil
	case 'n':
		return member{b: '\n'}, nil
	case 'r':
		return member{b: '\r'}, nil
	case 'x':
		n, err := strconv.ParseUint(c.text[:min(2, len(c.text))], 16, 8)
		if err != nil || len(c.text) < 2 {
			return member{}, errors.New(`\x is supported only with two hexadecimal digits`)
		}
		c.text = c.text[2:]
		return member{b: byte(n)}, nil
	default:
		if isAlnum(b) {
			return member{}, fmt.Errorf(`the escape \%c is not supported`, b)
		}
		return member{b: b}, nil
	}
	set, _ := namedSet(class)
	if b < 'a' {
		set = set.not()
	}
	return member{many: true, set: set}, nil
}

// bracket reads what follows a [.
func (c *compiler) bracket() (byteSet, error) {
	var set byteSet
	if posixLength(c.text) > 0 {
		return set, errors.New("a POSIX class needs two pairs of brackets, as in [[:digit:]]")
	}
	negated := c.take("^")
	for first := true; first || !c.take("]"); first = false {
		lo, err := c.member()
		if err != nil {
			return set, err
		}
		hi := lo
		if len(c.text) > 1 && c.text[1] != ']' && c.take("-") {
			if hi, err = c.member(); err != nil {
				return set, err
			}
			if lo.many || hi.many || hi.b < lo.b {
				return set, errors.New("a range in [ ] must lead from one character up to another")
			}
		}
		if !lo.many {
			set.add(lo.b, hi.b)
		}
		for i, word := range lo.set {
			set[i] |= word
		}
	}
	if negated {
		set = set.not()
	}
	return set, nil
}

func (c *compiler) member() (member, error) {
	if c.text == "" {
		return member{}, errors.New("a [ is never closed")
	}
	b := c.text[0]
	c.text = c.text[1:]
	if b == '\\' {
		return c.escape()
	}
	n := posixLength(c.text)
	if b != '[' || n == 0 {
		return member{b: b}, nil
	}
	word := c.text[:n]
	c.text = c.text[n:]
	name, negated := strings.CutPrefix(word[1:n-2], "^")
	set, ok := namedSet(name)
	if !ok || word[0] != ':' {
		return member{}, fmt.Errorf("the class [%s is not supported", word)
	}
	if negated {
		set = set.not()
	}
	return member{many: true, set: set}, nil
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
