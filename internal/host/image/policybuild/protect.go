package policybuild

import (
	"fmt"
	"slices"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/protections"
	"github.com/seinit/seinit/pkg/source"
)

// checkProtections returns a problem for each line that breaks a protection.
func (b *builder) checkProtections(policy *binpolicy.Policy, units ...*unit) source.Problems {
	breaches := protections.Breaches(policy)
	if len(breaches) == 0 {
		return nil
	}
	severity := source.Warning
	if b.release {
		severity = source.Error
	}
	type finding struct {
		pos source.Pos
		*protections.Protection
	}
	var problems source.Problems
	reported := map[finding]bool{}
	report := func(pos source.Pos, rule string, breach protections.Breach) {
		if f := (finding{pos, breach.Protection}); !reported[f] {
			reported[f] = true
			problems = append(problems, source.Problem{Pos: pos, Severity: severity, Rule: "protection",
				Message: fmt.Sprintf("%q breaks a protection: %s", rule, breach.Advice(breach.Source))})
		}
	}
	unplaced := slices.Clone(breaches)
	for _, u := range units {
		for st := range u.conf.statements() {
			rule, ok := protections.ParseRule(st.arguments())
			if !ok || st.words[0] != "allow" {
				continue
			}
			grants := func(breach protections.Breach) bool { return rule.Covers(policy.Is, breach.Access) }
			written := ""
			for _, breach := range breaches {
				if !grants(breach) {
					continue
				}
				if written == "" {
					written = b.src.rule(st.pos)
				}
				report(st.pos, written, breach)
			}
			unplaced = slices.DeleteFunc(unplaced, grants)
		}
	}
	// A rule on an attribute that compiling expands cannot be traced.
	for _, breach := range unplaced {
		report(source.Pos{File: "sepolicy"}, breach.Access.String(), breach)
	}
	return problems
}
