// Package pcre matches Perl-compatible patterns as libselinux has PCRE2 do it: on
// bytes, in the C locale, and with a dot that also takes a newline.
//
// It takes all of PCRE2's syntax but callouts, the items that start with (*, and
// Unicode scripts. Go's regexp has no look-around, possessive repeats or
// references, and the libraries that do are too heavy for PID 1.
package pcre

import (
	"errors"
	"strings"
)

// ErrLimit is the error of a match that was given up. PCRE2 has such limits too.
var ErrLimit = errors.New("matching takes more than the limit of a million steps, or of 20,000 nested ones")

// Limits on one match.
const (
	MaxSteps = 1_000_000
	maxDepth = 20_000
)

// A Regexp is a compiled pattern. It is safe for concurrent use.
type Regexp struct {
	groups []*node // by number; the first is the whole pattern
}

type kind uint8

const (
	oneByte   kind = iota // of set
	sequence              // of subs
	choice                // the first of subs that leads to a match
	repeat                // subs[0], min to max times
	capture               // subs[0], remembered as group
	atomic                // subs[0], in the first way that it matches
	look                  // subs[0] matches from min bytes back
	not                   // the test subs[0] fails
	anchor                // holds accepts the place
	reference             // the text of group
	call                  // the pattern of group
	isSet                 // group has matched
	condition             // subs[1] if the test subs[0] holds, else subs[2]
)

const unbounded = -1

type node struct {
	kind     kind
	lazy     bool
	fold     bool // a reference ignores case
	ahead    bool // it is a look-ahead
	set      Set
	subs     []*node
	min, max int
	group    int
	holds    func(text string, pos int) bool
}

// Prefix returns what every text that matches starts with. The pattern must start with ^.
func (re *Regexp) Prefix() string {
	var prefix strings.Builder
	if whole := re.groups[0]; whole.kind == sequence {
		for _, n := range whole.subs[1:] {
			b, only := n.set.only()
			if n.kind != oneByte || !only {
				break
			}
			prefix.WriteByte(b)
		}
	}
	return prefix.String()
}

// Match reports whether the pattern matches somewhere in text.
func (re *Regexp) Match(text string) (matches bool, err error) {
	m := matcher{Regexp: re, text: text, spans: make([]span, len(re.groups))}
	for start := 0; start <= len(text) && !matches && m.steps <= MaxSteps; start++ {
		matches = m.match(re.groups[0], start, func(int) bool { return true })
	}
	if m.steps > MaxSteps { // even after a match, since giving up makes a negative test pass
		return false, ErrLimit
	}
	return matches, nil
}
