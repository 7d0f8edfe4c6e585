package trie

import (
	"fmt"
	"strings"
	"testing"
)

func TestFileFollowsLaterIndexes(t *testing.T) {
	build := func(n int) *Index {
		return Build([]*Rule{
			{Name: "a.", Context: "a"},
			{Name: "a.b", Context: fmt.Sprint("prefix", n%3), Type: "int"},
			{Name: fmt.Sprint("a.c.", n), Context: "z", Type: "bool", Exact: true},
		}, Rule{Context: "default", Type: "string"})
	}
	f, start := NewFile(build(0))
	mem := make([]byte, f.Size)
	copy(mem, start)
	agrees := func(n int) {
		t.Helper()
		got, err := Parse(mem)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range []string{"x", "a.x", "a.bc", "a.c.0", fmt.Sprint("a.c.", n)} {
			if have, want := fmt.Sprintln(got.Lookup(name)), fmt.Sprintln(build(n).Lookup(name)); have != want {
				t.Fatalf("index %d gives %s %q, want %q", n, name, have, want)
			}
		}
	}
	agrees(0)
	const rounds = 2000 // several times round the room
	for n := 1; n <= rounds; n++ {
		if err := f.Follow(mem, build(n)); err != nil {
			t.Fatal(err)
		}
		agrees(n)
	}
	var many []*Rule
	for i := range SpareContexts {
		many = append(many, &Rule{Name: fmt.Sprintf("n%02d", i), Context: fmt.Sprint("new", i)})
	}
	for want, rules := range map[string][]*Rule{"more than 32": many, "too large": {{Name: strings.Repeat("n", minRoom), Context: "a"}}} {
		if err := f.Follow(mem, Build(rules, Rule{Context: "default"})); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		agrees(rounds)
	}
}
