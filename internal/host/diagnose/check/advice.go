package check

import (
	"context"
	"path"
	"strings"

	"github.com/seinit/seinit/internal/host/diagnose/advice"
	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
)

// A remedy is a change to the policy that a finding advises.
type remedy struct {
	text string
	// instead is what is said in its place if it fails, before the reason.
	instead string
	advice.Proposal
}

// advise returns the remedy's text, for a finding's message. tryAdvice takes it back if it does not work.
func (c *checker) advise(r remedy) string {
	if c.remedies[r.text] == nil {
		c.remedies[r.text] = &r
		c.advised = append(c.advised, &r)
	}
	return r.text
}

func wants(source, target, class, perm string) advice.Want {
	return advice.Want{Access: advice.Access{Source: source, Target: target, Class: class, Perm: perm}}
}

// label adds a line of file_contexts to the remedy, and returns it.
func (r *remedy) label(name, class, typ string) string {
	line := strings.ReplaceAll(denials.Pattern(path.Clean(name)), `\*`, ".*") + " u:object_r:" + typ + ":s0"
	r.Files = append(r.Files, line)
	if !strings.Contains(name, "*") {
		r.Labels = append(r.Labels, advice.Label{Path: name, Class: class, Type: typ})
	}
	return line
}

// adviseLabel says how to give a node or a socket a type of its own, which the policy may have already.
func (c *checker) adviseLabel(name, class, typ, attribute string) string {
	r := remedy{instead: "give it a type in file_contexts, but not " + typ + ", since that"}
	if c.policy == nil || !c.policy.HasType(typ) {
		r.Policy = []string{"type " + typ + ", " + attribute + ";"}
		r.text = `declare "` + r.Policy[0] + `" and `
	}
	r.text += `add "` + r.label(name, class, typ) + `" to file_contexts`
	return c.advise(r)
}

// tryAdvice applies the remedies to a copy of the policy.
func (c *checker) tryAdvice(ctx context.Context, tree *treepolicy.Tree) {
	if tree.Policy == nil || c.advised == nil {
		return
	}
	var proposals []*advice.Proposal
	for _, r := range c.advised {
		proposals = append(proposals, &r.Proposal)
	}
	bench := advice.Bench{Tree: tree, Files: c.files}
	if err := bench.Try(ctx, proposals); err != nil {
		c.note("not checked: whether the advice for the policy works (%v)", err)
	}
	var replacements []string
	for _, r := range c.advised {
		if r.Fault != "" {
			replacements = append(replacements, r.text, r.instead+" "+r.Fault)
		}
	}
	replacer := strings.NewReplacer(replacements...)
	for i := range c.Problems {
		c.Problems[i].Message = replacer.Replace(c.Problems[i].Message)
	}
}
