package label

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// unusualPattern strings together PCRE's rarer syntax, with no care for whether the result is valid.
func unusualPattern(r *rand.Rand, depth int) string {
	pick := func(words string) string {
		all := strings.Split(words, " ")
		return all[r.IntN(len(all))]
	}
	var b strings.Builder
	for range 1 + r.IntN(3) {
		switch n := r.IntN(12); {
		case n < 2:
			b.WriteString(pick(`\b \b \B \A \G \Z \z \K ^ $ | (?i) (?i) (?-i) (?m) (?-s) (?U) (?x) (?n) (?^) (?#c) \E \Q\E \Q [[:<:]] [[:>:]]`))
			if r.IntN(10) > 0 {
				continue
			}
		case n < 5 && depth < 2:
			openings := `( ( ( (?: (?> (?| (?i: (?= (?! (?<= (?<! (?<n> (?P<m> (?'n'`
			if depth == 0 { // a look-behind here takes no condition
				openings += ` (?(1) (?(?=a) (?(?<!/)`
			}
			b.WriteString(pick(openings))
			b.WriteString(unusualPattern(r, depth+1) + pick("  | |"+unusualPattern(r, depth+1)) + ")")
		case n == 5 && depth == 0:
			b.WriteString(pick(`(a|b)\1 (.)\g1 (a?)\g{-1} (?<k>.)\k<k> (?<j>a)(?i)(?P=j) (a|/b)(?1) (?<r>a(?&r)?b) (a)?(?(1)b|/) \1 \2`))
		case n < 8:
			b.WriteString(pick(`\Qa.\E \Q-\E \141 \0 \o{55} \x{62} \x2f \xa \cJ \N \R \C \X \h \V \W \pL \P{Ll} \p{^N} \e \y {,1} ` +
				`[\Qa-\E] [\Q]\Ea] [a\E-b] [\141-\x62] [[:upper:]] [^[:lower:]] [^a] [A-B] [\b\w] [\w-a] [a-] [\pN/] [\N]`))
		default:
			b.WriteString(pick(`a a b A / . . - 0 .*`))
		}
		b.WriteString(pick("        * + ? *+ ++ ?+ *? +? ?? {2} {1,2}+ {0,2}? {0}"))
	}
	return b.String()
}

// shortPaths returns paths of the bytes that the patterns mention, most of them three at most after /d/.
func shortPaths(r *rand.Rand) (queries []query) {
	const bytes = "aabbAB/.-0\n"
	seen := map[string]bool{}
	for i := range 1500 {
		path := "/d/"
		for range 1 + i%3 + i%16/14*r.IntN(4) {
			path += string(bytes[r.IntN(len(bytes))])
		}
		if !seen[path] {
			seen[path], queries = true, append(queries, query{path: path})
		}
	}
	return queries
}

func TestUnusualPatternsAgreeWithLibselinux(t *testing.T) {
	const patterns = 1000
	peer, r := newPeer(t), rand.New(rand.NewPCG(5, 6))
	queries := slices.DeleteFunc(shortPaths(r), func(q query) bool { return !peer.answers(nil, q) })
	var taken, matching int
	for range patterns / 50 {
		// A pattern that libselinux cannot compile fails the lookup, and so hides the rule before it.
		var lines, fields []string
		for len(lines) < 50 {
			line := fmt.Sprintf("/d/%s u:object_r:t:s0\n", unusualPattern(r, 0))
			if !peer.judges(line) {
				continue
			}
			lines, fields = append(lines, line), append(fields, "open", writeRules(t, "/.* u:object_r:other:s0\n"+line))
			for _, q := range queries {
				fields = append(fields, "lookup", "0", q.path)
			}
		}
		answers := peer.ask(t, fields)
		for i, line := range lines {
			want := answers[i*(1+len(queries))+1:][:len(queries)]
			c, problems := Parse(Source{"", "/.* u:object_r:other:s0\n" + line})
			if err := problems.Err(); (err == nil) != (want[0] != None) {
				t.Errorf("%q: %v, but libselinux answers %s", line, err, want[0])
				continue
			} else if err != nil {
				continue
			}
			taken++
			matched := false
			for k, q := range queries {
				if got := q.answer(c); got != want[k] {
					t.Errorf("%q gives %q %s, but libselinux says %s", line, q.path, got, want[k])
					break
				} else if !matched && got == "u:object_r:t:s0" {
					matched = true
					matching++
					checkBelow(t, c, q.path)
				}
			}
		}
	}
	t.Logf("of %d patterns %d are valid, and %d match some of %d paths", patterns, taken, matching, len(queries))
	if taken < patterns/2 || matching < patterns/3 {
		t.Error("that is too few to show much")
	}
}
