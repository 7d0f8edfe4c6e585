package label

import (
	"encoding/binary"
	"slices"
)

// Unreachable is a rule that decides the label of no file.
type Unreachable struct {
	Rule Rule
	// HiddenBy are the rules that between them win wherever Rule matches. If there
	// are none, Rule matches no path at all: paths begin with a slash, and neither
	// end with one nor have two in a row.
	HiddenBy []Rule
}

// Unreachable returns the rules that provably never win, in the order read. A
// rule that cannot be judged, such as one with a look-ahead, is left out.
func (c *Contexts) Unreachable() []Unreachable {
	var found []Unreachable
	p := newProver(c)
	for i := range c.rules {
		if rivals, hidden := p.hidden(int32(i)); hidden {
			found = append(found, Unreachable{c.rule(int32(i)), c.export(rivals)})
		}
	}
	return found
}

// Bounds on the search for one rule, past which it is taken to be reachable.
const (
	maxStates = 4096
	maxRivals = 32
)

// A prover looks for a path on which a rule wins. It finds a path that the rule
// matches and its known rivals do not, and looks it up. If another rule wins,
// that is one more rival; when no path is left, the rule is hidden.
type prover struct {
	*Contexts
	compiler compiler
	programs map[int32][]instruction
	sieve    *sieve // nil if one could not be made
}

func newProver(c *Contexts) *prover {
	p := &prover{Contexts: c, programs: map[int32][]instruction{}}
	p.sieve = p.newSieve()
	return p
}

func (p *prover) hidden(i int32) (all []int32, hidden bool) {
	// Nearly every rule wins on the first path that comes to mind.
	if path := p.plainPath(i); path != "" && p.winner(path, max(p.rules[i].typ, File)) == i {
		return nil, false
	}
	for t := File; t <= FIFO; t++ {
		if !p.rules[i].admits(t) {
			continue
		}
		for rules := []int32{i}; ; {
			path, sure := p.witness(rules)
			if !sure || len(rules) > maxRivals {
				return nil, false
			}
			if path == "" {
				all = append(all, rules[1:]...)
				break
			}
			winner := p.winner(path, t)
			if winner == noRule || slices.Contains(rules, winner) {
				return nil, false
			}
			rules = append(rules, winner)
		}
	}
	slices.Sort(all)
	return slices.Compact(all), true
}

// plainPath returns a path that a rule probably matches, or "". It goes
// once through each loop, and leaves out what else is optional.
func (p *prover) plainPath(i int32) string {
	var path []byte
	code := p.program(i)
	for pc := 0; pc < len(code); pc++ {
		switch in := code[pc]; in.op {
		case opFork, opJump:
			end := pc + max(int(in.arg), 1) - 1
			if isLoop := in.op == opFork && code[end].op == opJump && code[end].arg < 0; !isLoop {
				pc = end
			}
		case opByte:
			path = append(path, byte(in.arg))
		case opSet:
			b := byte('~')
			for b > '!' && !in.takes(b, p.compiler.sets) {
				b--
			}
			path = append(path, b)
		}
	}
	if len(path) == 0 || path[0] != '/' {
		return ""
	}
	return clean(string(path))
}

// program returns a rule's whole pattern compiled, or nil if it is beyond the prover.
func (p *prover) program(i int32) []instruction {
	code, ok := p.programs[i]
	if !ok {
		p.compiler.total = 0 // the rules have passed that limit already
		whole, _ := p.compiler.compile(p.rules[i].pattern)
		if !slices.ContainsFunc(whole.code, func(in instruction) bool { return in.op == opAhead || in.op == opNotAhead }) {
			code = whole.code
		}
		p.programs[i] = code
	}
	return code
}

// A reading is how far each of some rules has come on a path.
type reading struct {
	path string
	at   [][]int32 // by rule, the instructions that may run next
}

// witness returns a path that the first rule matches and the others do not, or "".
func (p *prover) witness(rules []int32) (path string, sure bool) {
	start, stems := reading{}, 0
	for _, i := range rules {
		if p.program(i) == nil {
			return "", false
		}
		start.at = append(start.at, closure(p.program(i), []int32{0}, true, false))
		stems = max(stems, int(p.rules[i].stem))
	}
	seen := map[string]bool{}
	for queue := []reading{start}; len(queue) > 0; queue = queue[1:] {
		now := queue[0]
		afterSlash := now.path != "" && now.path[len(now.path)-1] == '/'
		if (now.path == "/" || now.path != "" && !afterSlash) && p.onlyFirstAccepts(rules, now) {
			return now.path, true
		}
		for _, b := range p.distinctBytes(rules, now) {
			if now.path == "" && b != '/' || afterSlash && b == '/' {
				continue
			}
			next := p.advance(rules, now, b)
			if key := next.key(max(stems, 2)); len(next.at[0]) > 0 && !seen[key] {
				seen[key] = true
				queue = append(queue, next)
			}
		}
		if len(seen) > maxStates {
			return "", false
		}
	}
	return "", true
}

// key is equal for readings that have the same future. Only up to the given length does that of the path matter.
func (r reading) key(length int) string {
	key := binary.AppendVarint(nil, int64(min(len(r.path), length)))
	if r.path[len(r.path)-1] == '/' {
		key = binary.AppendVarint(key, -2)
	}
	for _, at := range r.at {
		key = binary.AppendVarint(key, -1)
		for _, pc := range at {
			key = binary.AppendVarint(key, int64(pc))
		}
	}
	return string(key)
}

// distinctBytes returns one byte for each way in which the first rule can go on.
func (p *prover) distinctBytes(rules []int32, now reading) []byte {
	if code, at := p.program(rules[0]), now.at[0]; len(at) == 1 && code[at[0]].op == opByte {
		return []byte{byte(code[at[0]].arg)}
	}
	var (
		bytes []byte
		way   []byte
		ways  = map[string]bool{}
	)
	for n := range 256 {
		b := byte('~' - n) // few rules name the first of these, so the first path tried tends to win
		if b == 0 || b == '\n' {
			continue
		}
		way = append(way[:0], flag(b == '/'))
		for k, i := range rules {
			way = append(way, flag(p.fitsStem(i, len(now.path), b)))
			for _, pc := range now.at[k] {
				way = append(way, flag(p.programs[i][pc].takes(b, p.compiler.sets)))
			}
		}
		if !ways[string(way)] {
			ways[string(way)] = true
			bytes = append(bytes, b)
		}
	}
	return bytes
}

func flag(on bool) byte {
	if on {
		return 1
	}
	return 0
}

func (p *prover) fitsStem(i int32, pos int, b byte) bool {
	return pos >= int(p.rules[i].stem) || p.rules[i].pattern[pos] == b
}

func (p *prover) advance(rules []int32, now reading, b byte) reading {
	next := reading{now.path + string([]byte{b}), make([][]int32, len(rules))}
	for k, i := range rules {
		if !p.fitsStem(i, len(now.path), b) {
			continue
		}
		var at []int32
		for _, pc := range now.at[k] {
			if in := p.programs[i][pc]; in.takes(b, p.compiler.sets) {
				at = append(at, pc+1)
			} else if in.op == opAccept { // a branch that no $ anchors takes whatever follows
				at = append(at, pc)
			}
		}
		next.at[k] = closure(p.programs[i], at, false, false)
	}
	return next
}

func (p *prover) onlyFirstAccepts(rules []int32, now reading) bool {
	for k, i := range rules {
		code := p.programs[i]
		accepts := len(now.path) >= int(p.rules[i].stem) &&
			slices.Contains(closure(code, slices.Clone(now.at[k]), false, true), int32(len(code)-1))
		if accepts != (k == 0) {
			return false
		}
	}
	return true
}

// closure follows forks, jumps and the anchors that hold, and returns where they lead. It uses up todo.
func closure(code []instruction, todo []int32, atBegin, atEnd bool) []int32 {
	var at []int32
	seen := make([]bool, len(code))
	for len(todo) > 0 {
		pc := todo[len(todo)-1]
		if todo = todo[:len(todo)-1]; seen[pc] {
			continue
		}
		seen[pc] = true
		switch in := code[pc]; {
		case in.op == opFork:
			todo = append(todo, pc+1, pc+in.arg)
		case in.op == opJump:
			todo = append(todo, pc+in.arg)
		case in.op == opBegin && atBegin || in.op == opEnd && atEnd:
			todo = append(todo, pc+1)
		case in.op != opBegin:
			at = append(at, pc)
		}
	}
	slices.Sort(at)
	return at
}
