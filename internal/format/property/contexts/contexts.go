// Package contexts reads property_contexts files, from Android 4.3 to 15.
package contexts

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/seinit/seinit/internal/format/property/trie"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/pkg/source"
)

const (
	// MaxName is the longest name, in bytes, in an entry. It also bounds how deeply names nest.
	MaxName = 1024
	// MaxContext is the longest context, which has to serve as a file name.
	MaxContext = 255
	// maxProblems is how many faults are reported for one file.
	maxProblems = 100
)

// An Entry is one line: NAME CONTEXT [exact|prefix [TYPE]].
type Entry struct {
	trie.Rule
	Pos source.Pos
}

// Parse reads decoded text. It reports and skips the lines that it cannot use.
func Parse(file, text string) ([]Entry, source.Problems) { return parse(file, text, false) }

// parse is Parse. If lax, as up to Android 10, any word but "exact" means "prefix".
func parse(file, text string, lax bool) ([]Entry, source.Problems) {
	var problems source.Problems
	// An entry is rarely shorter than this, so the slice seldom grows.
	entries := make([]Entry, 0, min(strings.Count(text, "\n"), len(text)/24)+1)
	var words []string
	for pos, line := range source.Lines(file, text) {
		words = source.AppendFields(words[:0], line)
		if i := slices.IndexFunc(words, func(w string) bool { return w[0] == '#' }); i >= 0 {
			words = words[:i]
		}
		if lax && len(words) > 2 && words[2] != "exact" && words[2] != "prefix" {
			if len(problems) < maxProblems {
				problems.Warnf(pos, "match", "%s is taken as prefix; from Android 11 on it is an error", valid.Quote(words[2]))
			}
			words[2] = "prefix"
		}
		rule, err := parseRule(words)
		if err == nil {
			entries = append(entries, Entry{rule, pos})
			continue
		}
		// A character that only looks right is the better explanation, if there is one.
		if stray := source.Stray(strings.Join(words, " ")); stray != nil {
			err = stray
		}
		if len(problems) < maxProblems {
			problems.Errorf(pos, "syntax", "%v", err)
		} else if len(problems) == maxProblems {
			problems.Errorf(pos, "syntax", "further faults in this file are not listed")
		}
	}
	return entries, problems
}

func parseRule(words []string) (trie.Rule, error) {
	if len(words) < 2 {
		return trie.Rule{}, errors.New("a context must follow the property's name")
	}
	r := trie.Rule{Name: words[0], Context: words[1]}
	if err := checkContext(r.Context); err != nil {
		return r, err
	}
	if strings.HasSuffix(words[len(words)-1], ";") {
		return r, errors.New("stray ';': a line ends without one")
	}
	if len(words) > 2 {
		if r.Exact = words[2] == "exact"; !r.Exact && words[2] != "prefix" {
			return r, fmt.Errorf("expected exact or prefix after the context, not %s", valid.Quote(words[2]))
		}
	}
	if len(words) > 3 {
		r.Type = strings.Join(words[3:], " ")
		if err := cmp.Or(valid.TypeName(words[3:]), checkChoices(r.Type)); err != nil {
			return r, err
		}
	}
	return r, checkName(r)
}

// checkChoices refuses an enum with a word that no value could match.
func checkChoices(typ string) error {
	if !utf8.ValidString(typ) || strings.IndexByte(typ, 0) >= 0 {
		return fmt.Errorf("the type %s is not UTF-8 text, as every value must be", valid.Quote(typ))
	}
	return source.Stray(typ)
}

func checkName(r trie.Rule) error {
	switch {
	case len(r.Name) > MaxName:
		return fmt.Errorf("the name is %d bytes long; the limit is %d", len(r.Name), MaxName)
	case r.Exact && strings.HasSuffix(r.Name, "."):
		return fmt.Errorf("%s ends with a dot, so it can only be a prefix", valid.Quote(r.Name))
	case !printable(r.Name):
		return fmt.Errorf("the name %+q holds a character that no property can have", r.Name)
	}
	return nil
}

func printable(s string) bool {
	for i := range len(s) {
		if s[i] <= ' ' || s[i] > '~' {
			return false
		}
	}
	return true
}

func checkContext(context string) error {
	switch {
	case len(context) > MaxContext:
		return fmt.Errorf("the context is %d bytes long; the limit is %d", len(context), MaxContext)
	case strings.IndexByte(context, ';') >= 0:
		return source.StrayInContext(context)
	case strings.Count(context, ":") < 2 || strings.IndexByte(context, '/') >= 0 || !printable(context):
		return fmt.Errorf("%s is not a context such as u:object_r:debug_prop:s0", valid.Quote(context))
	}
	return nil
}
