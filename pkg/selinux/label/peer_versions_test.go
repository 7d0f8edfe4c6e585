package label

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A departure is a way in which a later libselinux or PCRE2 leaves Android's, which is our reference.
type departure struct {
	rules, names   string // a path, and its link if it has one
	android, later string // the type that each gives
	// pattern matches all the patterns that it may concern, and name all the paths. With a link, it concerns only lookups with links.
	pattern, name *regexp.Regexp
}

func (d departure) hasLink() bool { return strings.Contains(d.names, " ") }

// plainStart matches what Android takes for text at the start of a pattern.
const plainStart = `^(\\.|[^.^$?*+|[({\\])*`

// departures are those that docs/labels.md lists.
var departures = map[string]departure{
	"libselinux 3.8 compares a literal as text": {
		"/.* other\n/a t", "/a\n", "t", "other", nil, regexp.MustCompile(`\n/*$`)},
	"libselinux 3.8 takes more things for metacharacters": {
		`/a\d t` + "\n/a. other", "/a0", "t", "other", regexp.MustCompile(plainStart + `(\\\w|[]}])`), nil},
	"libselinux 3.8 counts no backslash in a pattern's fixed beginning": {
		`/a\.b.* t` + "\n/abc.* other", "/abc /a.b", "t", "other", regexp.MustCompile(plainStart + `\\`), nil},
	"libselinux 3.8 compares other leading folders as text": {
		"/.* other\n//? t", "/", "other", "t", regexp.MustCompile(plainStart + `/[?*{]|^/[^./([]*/.*\|`), nil},
	"PCRE2 10.43 reads {,N} as a count": {
		"/.* other\n/a{,1} t", "/a", "other", "t", regexp.MustCompile(`\{,`), nil},
	"PCRE2 10.43 looks behind by a varying length": {
		"/.* other\n/a(?<=/?a) t", "/a", "refused", "t", regexp.MustCompile(`\(\?<[=!].*(\w\?|[^(]\?[?+]?|\{\d,\d\}|\||\\R)`), nil},
}

// departs returns how the host's libselinux is seen to differ from Android's. Any third answer fails the test.
func (p peer) departs(t testing.TB) (seen []departure) {
	t.Helper()
	for name, d := range departures {
		text := regexp.MustCompile(`(?m) (\w+)$`).ReplaceAllString(d.rules, " u:object_r:$1:s0") + "\n"
		typeOf := func(context string) string {
			return strings.NewReplacer("u:object_r:", "", ":s0", "", None, "refused").Replace(context)
		}
		c, problems := Parse(Source{"", text})
		names := strings.Split(d.names, " ")
		if ours := typeOf(query{path: names[0], links: names[1:]}.answer(c)); (problems.Err() != nil) != (d.android == "refused") || problems.Err() == nil && ours != d.android {
			t.Errorf("%s: we give %s, %v; Android gives %s", name, ours, problems, d.android)
		}
		switch got := typeOf(p.ask(t, append([]string{"open", writeRules(t, text), "best", "0", names[0], strconv.Itoa(len(names) - 1)}, names[1:]...))[1]); got {
		case d.later:
			t.Log(name)
			seen = append(seen, d)
		case d.android:
		default:
			t.Errorf("%s: the host's libselinux gives %s", name, got)
		}
	}
	return seen
}

// judges reports whether the peer treats a pattern as Android does.
func (p peer) judges(pattern string) bool {
	return !slices.ContainsFunc(p.departures, func(d departure) bool { return d.pattern != nil && !d.hasLink() && d.pattern.MatchString(pattern) })
}

// answers reports whether the peer treats a query as Android does.
func (p peer) answers(c *Contexts, q query) bool {
	for _, d := range p.departures {
		for _, name := range append([]string{q.path}, q.links...) {
			if d.name != nil && d.name.MatchString(name) {
				return false
			}
			if q.links != nil && d.hasLink() {
				if rules := c.Matches(name, q.typ); len(rules) > 0 && d.pattern.MatchString(rules[0].Pattern) {
					return false
				}
			}
		}
	}
	return true
}
