// Package propfile reads Android's .prop files, and knows which of them a boot
// loads and in what order.
package propfile

import (
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/pkg/source"
)

// maxProblems is how many faults are reported for one file.
const maxProblems = 100

// A Line is "NAME=VALUE" or, if Import is not empty, "import FILE [FILTER]".
type Line struct {
	Pos         source.Pos
	Name, Value string
	// Import may hold ${property} or ${property:-default}. Filter is a name,
	// or a prefix followed by "*".
	Import, Filter string

	optional bool
}

// Parse reads decoded text. It reports and skips the lines that it cannot use.
// As on Android, quotes and "#" in a value are part of it. As in Android's
// build, "NAME?=VALUE" counts only if the file has no "NAME=VALUE".
func Parse(file, text string) ([]Line, source.Problems) {
	lines := make([]Line, 0, min(strings.Count(text, "\n"), len(text)/16)+1)
	var problems source.Problems
	for pos, raw := range source.Lines(file, text) {
		l, rule, err := parseLine(raw)
		if l.Pos = pos; err == nil {
			lines = append(lines, l)
		}
		if len(problems) > maxProblems {
			continue
		}
		if err != nil {
			problems.Errorf(pos, rule, "%v", err)
		} else if stray := strayAtEdge(l.Value); stray != nil {
			problems.Warnf(pos, "stray-character", "the value of %s starts or ends with: %v", l.Name, stray)
		}
		if len(problems) > maxProblems {
			problems[maxProblems].Message = "further faults in this file are not listed"
		}
	}
	return withoutOverruled(lines), problems
}

func withoutOverruled(lines []Line) []Line {
	if !slices.ContainsFunc(lines, func(l Line) bool { return l.optional }) {
		return lines
	}
	firm := map[string]bool{}
	for _, l := range lines {
		firm[l.Name] = firm[l.Name] || !l.optional
	}
	return slices.DeleteFunc(lines, func(l Line) bool { return l.optional && firm[l.Name] })
}

func parseLine(raw string) (l Line, rule string, err error) {
	name, value, assigns := strings.Cut(raw, "=")
	name, l.optional = strings.CutSuffix(name, "?")
	l.Name, l.Value = trim(name), trim(value)
	if strings.HasPrefix(raw, "import") && !(assigns && l.Name == "import") { //nolint:staticcheck // Reads better than its inverse.
		if words := source.AppendFields(nil, raw); words[0] == "import" {
			l, err = parseImport(words, raw)
			return l, "syntax", err
		}
	}
	if err = valid.Name(l.Name); !assigns {
		err = errors.New("expected NAME=VALUE or import FILE")
	}
	if err != nil {
		if stray := source.Stray(name); stray != nil {
			err = stray
		}
		return l, "syntax", err
	}
	if strings.HasPrefix(l.Name, "ctl.") || l.Name == "sys.powerctl" || l.Name == "selinux.restorecon_recursive" {
		return l, "property-name", errors.New(l.Name + " is a command to init, which a .prop file cannot give")
	}
	if err := valid.Value(l.Name, l.Value); err != nil {
		return l, "property-value", errors.New(l.Name + ": " + err.Error())
	}
	return l, "", nil
}

func parseImport(words []string, raw string) (Line, error) {
	if err := source.Stray(raw); err != nil {
		return Line{}, err
	}
	switch len(words) {
	case 2:
		return Line{Import: words[1]}, nil
	case 3:
		return Line{Import: words[1], Filter: words[2]}, nil
	}
	return Line{}, errors.New("expected import FILE [FILTER]")
}

// strayAtEdge looks only at a value's ends: inside, any character may be meant.
func strayAtEdge(value string) error {
	_, first := utf8.DecodeRuneInString(value)
	_, last := utf8.DecodeLastRuneInString(value)
	if err := source.Stray(value[:first]); err != nil {
		return err
	}
	return source.Stray(value[len(value)-last:])
}

func trim(s string) string { return strings.Trim(s, " \t") }
