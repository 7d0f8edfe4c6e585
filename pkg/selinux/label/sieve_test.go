package label

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestSieveAgreesWithTheIndex(t *testing.T) {
	pieces := rapid.SampledFrom([]string{"a", "b", "ab", "/", ".*", "[ab]", "(a|b/)", "(ab)?", "b+", "a{2}", "(/.*)?", "|/b", "(?!a)", `\b`})
	rapid.Check(t, func(rt *rapid.T) {
		var text strings.Builder
		for _, pattern := range rapid.SliceOfN(rapid.SliceOfN(pieces, 0, 5), 1, 8).Draw(rt, "patterns") {
			text.WriteString("/" + strings.Join(pattern, "") + " u:r:t\n")
		}
		c, _ := Parse(Source{"f", text.String()})
		p := newProver(c)
		for _, tail := range rapid.SliceOfN(rapid.StringOfN(rapid.SampledFrom([]rune("aabb/")), 0, 6, -1), 20, 20).Draw(rt, "paths") {
			path := clean("/" + tail)
			if want, _ := c.search(path, File, nil); p.winner(path, File) != want {
				rt.Fatalf("%s: rule %d, want %d, of\n%s", path, p.winner(path, File), want, &text)
			}
		}
	})
}

// wildcardShapes are patterns that begin alike, and differ only after a wildcard.
var wildcardShapes = []string{`/dev/.*node%d`, `/sys/devices/[^/]+/n%d(/.*)?`, `/.*/lib%d\.so`, `/data/[a-z]+/(a%d|b%[1]d)/.*`}

func wildcardRules(shape string, n int) *Contexts {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, shape+" u:r:t\n", i)
	}
	c, _ := Parse(Source{"f", text.String()})
	return c
}

func TestSieveKeepsRulesApart(t *testing.T) {
	for _, shape := range wildcardShapes {
		for text, rules := range newProver(wildcardRules(shape, 500)).sieve.byText {
			if len(rules) > 1 {
				t.Errorf("%s: %d rules are filed under %q", shape, len(rules), text)
			}
		}
	}
}

func BenchmarkUnreachable(b *testing.B) {
	for i, shape := range wildcardShapes {
		for _, n := range []int{500, 5000} {
			b.Run(fmt.Sprintf("shape%d/%d", i, n), func(b *testing.B) {
				for c := wildcardRules(shape, n); b.Loop(); {
					c.Unreachable()
				}
			})
		}
	}
}
