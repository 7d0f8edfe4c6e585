package vet

import (
	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
)

// vetPacketContexts takes a file with no lines: that is how an update ends the labelling.
func vetPacketContexts(policy *binpolicy.Policy, sources []label.Source) error {
	var rules packetcontexts.Rules
	var problems source.Problems
	for _, s := range sources {
		problems = append(problems, rules.Add(s.Name, s.Text)...)
	}
	return firstError(append(problems, rules.Check(policy)...), nil, 0)
}
