package check

import (
	"fmt"
	"path/filepath"

	"github.com/seinit/seinit/pkg/source"
)

// A Group is a finding, with the others of its kind that it stands for.
type Group struct {
	source.Problem
	Others source.Problems
}

// Groups returns the findings, with many of one kind folded into the first. In
// firmware a kind is a rule. Elsewhere each line is its author's to mend, so it
// takes more of them, in one file.
func (r *Report) Groups() (groups []Group) {
	type kind struct {
		rule, file string
		severity   source.Severity
	}
	few, kindOf := 10, func(p source.Problem) kind { return kind{p.Rule, p.File, p.Severity} }
	if r.firmware {
		few, kindOf = 3, func(p source.Problem) kind { return kind{p.Rule, "", p.Severity} }
	}
	all := map[kind]source.Problems{}
	for _, p := range r.Findings {
		all[kindOf(p)] = append(all[kindOf(p)], p)
	}
	for _, p := range r.Findings {
		switch same := all[kindOf(p)]; {
		case r.Unfolded || len(same) <= few:
			groups = append(groups, Group{Problem: p})
		case same[0] == p:
			var places []string
			for _, other := range same[1:] {
				places = append(places, source.Pos{File: filepath.Base(other.File), Line: other.Line}.String())
			}
			p.Message += fmt.Sprintf(" (%d of this kind: also %s)", len(same), some(places))
			groups = append(groups, Group{p, same[1:]})
		}
	}
	return groups
}
