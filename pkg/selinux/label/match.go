package label

import "github.com/seinit/seinit/internal/format/pcre"

// A matcher runs one program over one path. It backtracks, but takes each fork
// once at each position, so no pattern can make its time exponential.
type matcher struct {
	code []instruction
	sets []pcre.Set // of bytes: libselinux runs PCRE without UTF-8
	path string
	from int
	// open makes path only the beginning of a name: the question is then
	// whether some longer name might match, and doubt counts as yes.
	open bool
}

// atEnd is PCRE's $, which also holds before a final newline.
func atEnd(rest string) bool { return rest == "" || rest == "\n" }

// start reports whether the code from pc on matches the path from pos on.
func (m *matcher) start(pc, pos int) bool {
	var room [32]uint64
	seen := room[:]
	if words := len(m.code)*(len(m.path)-m.from+1)/64 + 1; words > len(room) {
		seen = make([]uint64, words)
	}
	return m.run(pc, pos, seen)
}

func (m *matcher) run(pc, pos int, seen []uint64) bool {
	for ; ; pc++ {
		switch in := m.code[pc]; in.op {
		case opByte, opSet:
			if pos == len(m.path) {
				return m.open
			}
			if !in.takes(m.path[pos], m.sets) {
				return false
			}
			pos++
		case opFork:
			bit := uint((pos-m.from)*len(m.code) + pc)
			if seen[bit/64]&(1<<(bit%64)) != 0 {
				return false
			}
			seen[bit/64] |= 1 << (bit % 64)
			// Leaving a loop recurses and staying in it does not, which keeps the stack flat.
			if m.run(pc+int(in.arg), pos, seen) {
				return true
			}
		case opJump:
			pc += int(in.arg) - 1
		case opBegin:
			if pos != 0 {
				return false
			}
		case opEnd:
			if !atEnd(m.path[pos:]) {
				return false
			}
		case opAhead, opNotAhead:
			if !m.open && m.start(pc+1, pos) != (in.op == opAhead) {
				return false
			}
			pc += int(in.arg) - 1
		case opAccept:
			return true
		}
	}
}

// takes reports whether the instruction consumes b.
func (in instruction) takes(b byte, sets []pcre.Set) bool {
	return in.op == opByte && byte(in.arg) == b || in.op == opSet && sets[in.arg].Has(b)
}
