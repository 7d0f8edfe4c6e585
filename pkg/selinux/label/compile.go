package label

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/pcre"
)

// A pattern that passes one of these limits is left to package pcre. Real ones stay below a twentieth of each.
const (
	maxProgram  = 8192    // instructions of one pattern, counted repeats spelt out
	maxPrograms = 1 << 21 // instructions of all patterns
)

// anyByte is the dot, which takes a newline too: libselinux sets PCRE2_DOTALL.
func anyByte() pcre.Set { return pcre.Set{}.Not() }

func isAlnum(b byte) bool { return '0' <= b && b <= '9' || 'a' <= b|0x20 && b|0x20 <= 'z' }

type opcode uint8

const (
	opByte     opcode = iota // consume the byte arg
	opSet                    // consume a byte of sets[arg]
	opFork                   // go on both here and arg instructions away
	opJump                   // go on arg instructions away
	opBegin                  // ^
	opEnd                    // $
	opAhead                  // (?= ; the body ends in opAccept, and arg leads past it
	opNotAhead               // (?!
	opAccept
)

// An instruction's jumps are relative, so that code can be moved and repeated.
type instruction struct {
	op  opcode
	arg int32
}

// A program is a compiled pattern, or the part of one that the index leaves over.
type program struct {
	code []instruction
	// loose is set by a | outside all groups. libselinux wraps a pattern in ^ and $
	// without parentheses, so such branches are anchored at one end at most.
	loose bool
	// slow, instead of code, is a whole pattern that is beyond the compiler.
	slow *pcre.Regexp
}

// A compiler turns the subset of PCRE that nearly all rules use into programs.
// Go's regexp would take longer to compile Android's rules than the whole of
// coldboot may take, reads bytes as UTF-8, and has no look-ahead.
//
// Its methods return false for any other pattern, which is for package pcre to
// match, or to find fault with.
type compiler struct {
	sets     []pcre.Set
	setIndex map[pcre.Set]int32
	total    int

	text    string // what is left of the pattern
	code    []instruction
	depth   int
	looking bool
}

func (c *compiler) compile(pattern string) (program, bool) {
	c.text, c.code, c.depth, c.looking = pattern, c.code[:0], 0, false
	loose, ok := c.alternatives()
	if !ok || c.text != "" {
		return program{}, false
	}
	c.emit(opAccept, 0)
	if c.total += len(c.code); c.total > maxPrograms {
		return program{}, false
	}
	return program{code: slices.Clone(c.code), loose: loose}, true
}

func (c *compiler) emit(op opcode, arg int) {
	c.code = append(c.code, instruction{op, int32(arg)})
}

func (c *compiler) emitSet(set pcre.Set) {
	i, ok := c.setIndex[set]
	if !ok {
		if c.setIndex == nil {
			c.setIndex = map[pcre.Set]int32{}
		}
		i = int32(len(c.sets))
		c.sets = append(c.sets, set)
		c.setIndex[set] = i
	}
	c.emit(opSet, int(i))
}

func (c *compiler) take(prefix string) (ok bool) {
	c.text, ok = strings.CutPrefix(c.text, prefix)
	return ok
}

// alternatives compiles branches up to a ) or the end.
func (c *compiler) alternatives() (several, ok bool) {
	var exits []int
	for {
		start := len(c.code)
		if c.depth == 0 && len(exits) > 0 {
			c.emitSet(anyByte())
			c.repeat(start, 0, unbounded)
		}
		if !c.sequence() {
			return false, false
		}
		if !c.take("|") {
			break
		}
		c.code = slices.Insert(c.code, start, instruction{opFork, int32(len(c.code) - start + 2)})
		exits = append(exits, len(c.code))
		c.emit(opJump, 0)
	}
	if c.depth == 0 {
		c.emit(opEnd, 0) // libselinux's $ binds to the last branch alone
	}
	for _, exit := range exits {
		c.code[exit].arg = int32(len(c.code) - exit)
	}
	return len(exits) > 0, true
}

func (c *compiler) sequence() bool {
	for c.text != "" && c.text[0] != '|' && c.text[0] != ')' {
		if !c.item() || len(c.code) > maxProgram {
			return false
		}
	}
	return true
}

// item compiles an anchor, or else a byte, a class or a group with its quantifier.
func (c *compiler) item() bool {
	if _, _, n := pcre.Counts(c.text); n > 0 {
		return false
	}
	start := len(c.code)
	switch b := c.text[0]; {
	case b == '\\' && len(c.text) > 1 && !isAlnum(c.text[1]):
		c.emit(opByte, int(c.text[1]))
		c.text = c.text[2:]
	case b == '\\' || b == '[':
		set, rest, ok := pcre.CutSet(c.text)
		if !ok {
			return false
		}
		c.emitSet(set)
		c.text = rest
	case c.take("("):
		return c.group()
	case c.take("^"):
		c.emit(opBegin, 0)
		return true
	case c.take("$"):
		c.emit(opEnd, 0)
		return true
	case c.take("."):
		c.emitSet(anyByte())
	default:
		c.emit(opByte, int(b))
		c.text = c.text[1:]
	}
	return c.quantifier(start)
}

func (c *compiler) group() bool {
	if c.depth++; c.depth > pcre.MaxNesting {
		return false
	}
	start, look := len(c.code), true
	switch {
	case c.take("?="):
		c.emit(opAhead, 0)
	case c.take("?!"):
		c.emit(opNotAhead, 0)
	case c.take("?:") || !strings.HasPrefix(c.text, "?"):
		look = false
	default:
		return false
	}
	if look && c.looking {
		return false
	}
	c.looking = c.looking || look
	if _, ok := c.alternatives(); !ok || !c.take(")") {
		return false
	}
	c.depth--
	if !look {
		return c.quantifier(start)
	}
	c.looking = false
	c.emit(opAccept, 0)
	c.code[start].arg = int32(len(c.code) - start)
	return true
}

const unbounded = -1

func (c *compiler) quantifier(start int) bool {
	lo, hi, n := pcre.Counts(c.text)
	if n == 0 {
		return true
	}
	c.text = c.text[n:]
	c.take("?") // laziness changes which match is found, not whether there is one
	if hi != unbounded && hi < lo || max(lo, hi, 1)*(len(c.code)-start+1) > maxProgram {
		return false
	}
	c.repeat(start, lo, hi)
	return true
}

// repeat replaces the code from start on with lo to hi copies of it.
func (c *compiler) repeat(start, lo, hi int) {
	var room [16]instruction
	body := append(room[:0], c.code[start:]...)
	c.code = c.code[:start]
	for range lo {
		c.code = append(c.code, body...)
	}
	if hi == unbounded {
		c.emit(opFork, len(body)+2)
		c.code = append(c.code, body...)
		c.emit(opJump, -len(body)-1)
	}
	for left := hi - lo; left > 0; left-- {
		c.emit(opFork, left*(len(body)+1))
		c.code = append(c.code, body...)
	}
}
