package logwire

import (
	"fmt"
	"strings"
)

// A Filter gives each tag the least priority that is shown. The zero value shows all.
type Filter struct {
	tags   map[string]Priority
	others Priority
}

// Add reads rules such as "init:W *:S". A later one for a tag wins.
func (f *Filter) Add(rules string) error {
	for rule := range strings.FieldsFuncSeq(rules, func(c rune) bool { return c == ' ' || c == '\t' || c == ',' }) {
		tag, level, given := strings.Cut(rule, ":")
		least, ok := ParsePriority(level)
		switch {
		case !given || level == "*":
			if least = Verbose; tag == "*" {
				least = Debug
			}
		case !ok:
			return fmt.Errorf("%q: a level is one of V, D, I, W, E, F and S", rule)
		}
		switch {
		case tag == "":
			return fmt.Errorf("%q: want TAG or TAG:LEVEL", rule)
		case tag == "*":
			f.others = least
		case f.tags == nil:
			f.tags = map[string]Priority{tag: least}
		default:
			f.tags[tag] = least
		}
	}
	return nil
}

// Shows reports whether an entry passes.
func (f *Filter) Shows(e *Entry) bool {
	least, named := f.tags[string(e.Tag)]
	if !named {
		least = f.others
	}
	return least != Silent && e.Priority >= least
}
