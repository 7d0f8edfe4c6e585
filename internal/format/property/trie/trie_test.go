package trie

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

var fallback = Rule{Context: "default", Type: "string"}

// longestMatch is the meaning of the rules, without a tree.
func longestMatch(rules []*Rule, name string) string {
	best := &fallback
	for _, r := range rules {
		if r.Exact && r.Name == name {
			return r.Context
		}
		if !r.Exact && strings.HasPrefix(name, r.Name) && len(r.Name) > len(best.Name) {
			best = r
		}
	}
	return best.Context
}

func TestLookupIsTheLongestMatch(t *testing.T) {
	// "-" sorts before the dot and "a" after it.
	names := rapid.StringMatching(`[ab-]{1,4}(\.[ab-]{1,2}){0,2}`)
	rapid.Check(t, func(t *rapid.T) {
		var rules []*Rule
		for i, name := range rapid.SliceOfNDistinct(names, rapid.SampledFrom([]int{0, 120}).Draw(t, "least"), 150, rapid.ID).Draw(t, "rules") {
			kinds := rapid.IntRange(1, 7).Draw(t, "kinds")
			for bit, r := range []Rule{{Name: name}, {Name: name, Exact: true}, {Name: name + "."}} {
				if r.Context = fmt.Sprint(i, "/", bit); kinds&(1<<bit) != 0 {
					rules = append(rules, &r)
				}
			}
		}
		slices.SortFunc(rules, func(a, b *Rule) int { return strings.Compare(a.Name, b.Name) })
		built := Build(rules, fallback)
		parsed, err := Parse(built.Bytes())
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range rapid.SliceOfN(names, 30, 30).Draw(t, "names") {
			for _, x := range []*Index{built, parsed} {
				if got, _ := x.Lookup(name); got != longestMatch(rules, name) {
					t.Fatalf("%s: got %s, want %s", name, got, longestMatch(rules, name))
				}
			}
		}
	})
}

func sample() *Index {
	return Build([]*Rule{
		{Name: "a.", Context: "A", Type: "int"},
		{Name: "a.b", Context: "B", Exact: true},
		{Name: "a.c", Context: "C", Type: "bool"},
	}, fallback)
}

func TestTypeIsInherited(t *testing.T) {
	for name, want := range map[string]string{"a": "default string", "a.b": "B int", "a.bb": "A int", "a.c.d": "C bool"} {
		if context, typ := sample().Lookup(name); context+" "+typ != want {
			t.Errorf("%s is %s %s, want %s", name, context, typ, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample().Bytes(), "a.c.d")
	f.Fuzz(func(t *testing.T, data []byte, name string) {
		if x, err := Parse(data); err == nil {
			if context, _ := x.Lookup(name); context != "" && !slices.Contains(x.Contexts(), context) {
				t.Fatalf("%q is not in the table", context)
			}
		}
	})
}
