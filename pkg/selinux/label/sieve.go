package label

import (
	"cmp"
	"slices"
	"sort"
	"strings"

	"github.com/seinit/seinit/internal/format/pcre"
)

// A sieve finds the rule that wins on a path, for a prover that asks once for
// each rule. The index knows only how patterns begin, so it would try all of a
// thousand like /dev/.*/NAME every time. A sieve files each rule under the
// rarest plain text that a match must hold, wherever in the pattern that is.
type sieve struct {
	byText  map[string][]int32
	lengths []int // of the keys of byText
	slow    map[int32]*pcre.Regexp
}

// A run is plain bytes that a program consumes one after another.
type run struct {
	text  string
	start int
}

func runsOf(code []instruction) (runs []run) {
	entered := make([]bool, len(code)+1)
	for pc, in := range code {
		if in.op == opFork || in.op == opJump {
			entered[pc+int(in.arg)] = true
		}
	}
	for pc := 0; pc < len(code); pc++ {
		var text []byte
		start := pc
		for ; code[pc].op == opByte && (pc == start || !entered[pc]); pc++ {
			text = append(text, byte(code[pc].arg))
		}
		if text != nil {
			runs, pc = append(runs, run{string(text), start}), pc-1
		}
	}
	return runs
}

// canAvoid reports whether a program can reach its end without any of some runs.
func canAvoid(code []instruction, runs []run) bool {
	closed := make([]bool, len(code))
	for _, r := range runs {
		closed[r.start] = true
	}
	for todo := []int{0}; len(todo) > 0; {
		pc := todo[len(todo)-1]
		if todo = todo[:len(todo)-1]; closed[pc] {
			continue
		}
		switch closed[pc] = true; code[pc].op {
		case opAccept:
			return true
		case opJump:
			todo = append(todo, pc+int(code[pc].arg))
		case opFork:
			todo = append(todo, pc+1, pc+int(code[pc].arg))
		default:
			todo = append(todo, pc+1)
		}
	}
	return false
}

func (p *prover) newSieve() *sieve {
	s := &sieve{byText: map[string][]int32{}, slow: map[int32]*pcre.Regexp{}}
	runs, uses := make([][]run, len(p.rules)), map[string]int{}
	for i := range runs {
		runs[i] = runsOf(p.program(int32(i)))
		for _, r := range runs[i] {
			uses[r.text]++
		}
	}
	for n, own := range runs {
		i, code := int32(n), p.program(int32(n))
		slices.SortFunc(own, func(a, b run) int { return cmp.Or(uses[a.text]-uses[b.text], len(b.text)-len(a.text)) })
		if code == nil {
			re, err := pcre.Compile("^" + p.rules[i].pattern + "$")
			if err != nil {
				return nil
			}
			s.slow[i], own = re, []run{{text: re.Prefix()}}
		} else if enough := sort.Search(len(own)+1, func(n int) bool { return !canAvoid(code, own[:n]) }); enough <= len(own) {
			own = own[:enough]
		} else {
			own = []run{{}} // every path holds the empty text
		}
		for _, r := range own {
			if s.byText[r.text] = append(s.byText[r.text], i); !slices.Contains(s.lengths, len(r.text)) {
				s.lengths = append(s.lengths, len(r.text))
			}
		}
	}
	return s
}

// winner returns the rule that wins on a clean path.
func (p *prover) winner(path string, t Type) int32 {
	if p.sieve == nil {
		best, _ := p.search(path, t, nil)
		return best
	}
	best := int32(noRule)
	for _, length := range p.sieve.lengths {
		for at := 0; at+length <= len(path) && (length > 0 || at == 0); at++ {
			for _, i := range slices.Backward(p.sieve.byText[path[at:at+length]]) {
				if (best == noRule || p.rank(i) > p.rank(best)) && p.rules[i].admits(t) && p.matches(i, path) {
					best = i
				}
			}
		}
	}
	return best
}

func (p *prover) matches(i int32, path string) bool {
	if !strings.HasPrefix(path, p.rules[i].pattern[:p.rules[i].stem]) {
		return false
	}
	if re := p.sieve.slow[i]; re != nil {
		matches, err := re.Match(path)
		return matches || err != nil // as in search
	}
	m := matcher{code: p.programs[i], sets: p.compiler.sets, path: path}
	return m.start(0, 0)
}
