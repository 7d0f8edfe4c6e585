package fnmatch

import (
	"flag"
	"path"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestWherePathMatchDiffers(t *testing.T) {
	for _, c := range []struct {
		pattern, name string
		any, inPath   bool
	}{
		{"a*c", "a/b/c", true, false},
		{"a?b", "a/b", true, false},
		{"a[!x]b", "a/b", true, false},
		{"[!a]", "a", false, false},
		{"[]a]", "]", true, true},
		{"a[", "a[", true, true},
		{"[[:digit:]]*", "7up", true, true},
		{`a\`, `a\`, false, false},
		{strings.Repeat("*a", 40) + "b", strings.Repeat("a", 200), false, false},
	} {
		if Match(c.pattern, c.name) != c.any || MatchPath(c.pattern, c.name) != c.inPath {
			t.Errorf("%+v", c)
		}
	}
}

func TestAgreesWithPathMatch(t *testing.T) {
	text := func(parts ...string) *rapid.Generator[string] {
		return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(parts), 0, 5), func(s []string) string { return strings.Join(s, "") })
	}
	rapid.Check(t, func(t *rapid.T) {
		pattern := text("a", "b", "/", "*", "*", "?", "[a-b]", `\*`).Draw(t, "pattern")
		for range 30 {
			name := text("a", "b", "/", "*").Draw(t, "name")
			if want, _ := path.Match(pattern, name); MatchPath(pattern, name) != want {
				t.Fatalf("%q on %q: want %v", pattern, name, want)
			}
		}
	})
}
