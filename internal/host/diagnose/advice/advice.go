// Package advice tries changes to a policy before anyone is told to make them.
// It applies them to a copy of a tree's policy with the real compiler, and asks
// the result whether they break an assertion and whether they do their job.
package advice

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
)

// maxCompiles bounds the work of one Try. A phone's policy takes seconds to compile.
const maxCompiles = 12

// A Proposal is a change, and what it is for.
type Proposal struct {
	// Policy has lines of .te files and genfs_contexts, and Files those of file_contexts.
	Policy, Files []string
	Wants         []Want
	Labels        []Label

	// Searches are the further rules that Try found to be needed on the way to a Want.
	Searches []Access
	// Fault says why the change is no good, as the end of a sentence about it.
	Fault string
	// Forbidden says that the fault is a broken assertion.
	Forbidden bool
}

// A Want is an access that a proposal must allow.
type Want struct {
	Access
	// From and To, if given, are whole contexts, so that constraints count too.
	From, To string
	// Path, if given, is how the object is reached.
	Path string
}

// A Label is the type that a proposal must give a file.
type Label struct{ Path, Class, Type string }

// A Bench tries proposals for one tree.
type Bench struct {
	Tree  *treepolicy.Tree
	Files *label.Contexts // may be nil

	compiles int
	known    []binpolicy.Violation // of the policy as it is; nil until needed
}

// Try sets the Fault of each proposal that fails, and completes the others. It
// returns an error if they could not be tried.
func (b *Bench) Try(ctx context.Context, proposals []*Proposal) error {
	b.compiles = 0
	var assertions *binpolicy.Assertions
	if b.Tree.Sources != nil {
		assertions = b.Tree.Sources.Assertions(b.Tree.Policy)
	}
	for _, p := range proposals {
		b.screen(p, assertions)
	}
	return b.try(ctx, slices.Clone(proposals))
}

// screen finds the faults that show without compiling.
func (b *Bench) screen(p *Proposal, assertions *binpolicy.Assertions) {
	exists := func(name string) bool {
		return b.Tree.Policy.HasType(name) || treepolicy.HasAttribute(b.Tree.Policy, b.Tree.Sources, name)
	}
	var declared []string
	for _, st := range p.statements() {
		if st[0] != "type" || len(st) < 2 {
			continue
		}
		if declared = append(declared, st[1]); exists(st[1]) {
			p.fail("declares %s, which the policy already has", st[1])
		} else if assertions != nil {
			assertions = assertions.With(st[1], st[2:]...)
		}
	}
	for _, line := range p.Policy {
		for _, name := range Names(line) {
			if !exists(name) && !slices.Contains(declared, name) {
				p.fail("names %s, which the policy lacks", name)
			}
		}
		for _, a := range Grants(line) {
			if assertions == nil || p.Fault != "" {
				break
			}
			if broken, ok := assertions.Forbids(a.Source, a.Target, a.Class, a.Perm); ok {
				p.breaks(broken)
			}
		}
	}
}

func (p *Proposal) fail(format string, args ...any) {
	if p.Fault == "" {
		p.Fault = fmt.Sprintf(format, args...)
	}
}

func (p *Proposal) breaks(a binpolicy.Assertion) {
	p.Forbidden = p.Forbidden || p.Fault == ""
	p.fail("is forbidden by %s (%s)", a.Text, a.Place)
}

func (p *Proposal) statements() (list []statement) {
	for _, line := range p.Policy {
		list = append(list, statements(line)...)
	}
	for _, a := range p.Searches {
		list = append(list, statements(a.String())...)
	}
	return list
}

// try compiles the proposals together, again and again until none changes.
func (b *Bench) try(ctx context.Context, proposals []*Proposal) error {
	for {
		cil, owners := b.translate(proposals)
		if proposals = slices.DeleteFunc(proposals, func(p *Proposal) bool { return p.Fault != "" }); len(proposals) == 0 {
			return nil
		}
		policy, sources, err := b.compile(ctx, cil)
		if problem, ok := errors.AsType[source.Problem](err); ok {
			culprit := owners.at(problem.Pos)
			if half := len(proposals) / 2; culprit == nil && half > 0 {
				return errors.Join(b.try(ctx, proposals[:half]), b.try(ctx, proposals[half:]))
			} else if culprit == nil {
				culprit = proposals[0]
			}
			culprit.fail("does not compile (%s)", strings.TrimPrefix(problem.Message, "the split policy does not compile: "))
			continue
		} else if err != nil {
			return err
		}
		if sources != nil && b.blame(sources.Assertions(policy).Violations(), proposals, owners) {
			continue
		}
		files, again := b.withFiles(proposals), false
		for _, p := range proposals {
			again = p.judge(policy, files) || again
		}
		if !again {
			return nil
		}
	}
}

func (b *Bench) compile(ctx context.Context, cil string) (*binpolicy.Policy, *binpolicy.Sources, error) {
	if cil == "" {
		return b.Tree.Policy, nil, nil
	}
	if b.compiles++; b.compiles > maxCompiles {
		return nil, nil, fmt.Errorf("they still failed after %d rounds of compiling", maxCompiles)
	}
	return b.Tree.Amend(ctx, cil)
}

// owners has, for each line of an amendment, the proposal that it came from.
type owners []*Proposal

func (o owners) at(pos source.Pos) *Proposal {
	if pos.File != treepolicy.Amendment || pos.Line < 1 || pos.Line > len(o) {
		return nil
	}
	return o[pos.Line-1]
}

func (b *Bench) translate(proposals []*Proposal) (string, owners) {
	var text strings.Builder
	var from owners
	for _, p := range proposals {
		var all []string
		for _, st := range p.statements() {
			lines, err := st.cil(b.Tree.Policy)
			if all = append(all, lines...); err != nil {
				p.fail("does not compile (%v)", err)
			}
		}
		for _, line := range all {
			if p.Fault == "" {
				text.WriteString(line + "\n")
				from = append(from, p)
			}
		}
	}
	return text.String(), from
}

// blame fails the proposals that break an assertion, by a rule of their own or
// by giving a type an attribute. It reports whether there were any.
func (b *Bench) blame(violations []binpolicy.Violation, proposals []*Proposal, owners owners) (found bool) {
	for _, v := range violations {
		if b.known == nil {
			b.known = append([]binpolicy.Violation{}, b.Tree.Sources.Assertions(b.Tree.Compiled).Violations()...)
		}
		if slices.ContainsFunc(b.known, func(old binpolicy.Violation) bool { return old.Place == v.Place && old.Access == v.Access }) {
			continue
		}
		culprit, types := owners.at(v.Rule.CIL), Names(v.Access)
		for _, p := range proposals {
			if culprit == nil && slices.ContainsFunc(p.statements(), func(st statement) bool {
				return (st[0] == "type" || st[0] == "typeattribute") && slices.Contains(types, st[1])
			}) {
				culprit = p
			}
		}
		if culprit != nil {
			culprit.breaks(v.Assertion)
			found = true
		}
	}
	return found
}

// withFiles returns the tree's file_contexts with the proposed lines at their end.
func (b *Bench) withFiles(proposals []*Proposal) *label.Contexts {
	var added []string
	for _, p := range proposals {
		added = append(added, p.Files...)
	}
	if added == nil {
		return b.Files
	}
	var lines []string
	if b.Files != nil {
		for _, r := range b.Files.Rules() {
			lines = append(lines, r.String())
		}
	}
	// A line that is refused labels nothing, which judge then sees.
	files, _ := label.Parse(label.Source{Text: strings.Join(append(lines, added...), "\n") + "\n"})
	return files
}

// judge asks the changed policy whether the proposal does its job. It reports
// whether it has added a rule, which must then be tried too.
func (p *Proposal) judge(policy *binpolicy.Policy, files *label.Contexts) (added bool) {
	for _, l := range p.Labels {
		if got := binpolicy.TypeOf(treepolicy.LabelOf(policy, files, l.Path, treepolicy.FileType(l.Class)).Context); !policy.Is(got, l.Type) {
			p.fail("would leave %q with the label %s, as another line wins", l.Path, got)
		}
	}
	for _, w := range p.Wants {
		from, err1 := policy.ParseContext(w.From)
		to, err2 := policy.ParseContext(w.To)
		if err1 != nil || err2 != nil {
			if !policy.Allows(w.Source, w.Target, w.Class, w.Perm) {
				p.fail("would not give \"%s\"", w.Access)
			}
		} else if d := policy.Decide(from, to, w.Class, w.Perm); d.Constraint != "" {
			p.fail("would not help, for this constraint refuses the access too: %s", d.Constraint)
		} else if d.Verdict != binpolicy.Allowed {
			p.fail("would not give \"%s\"", w.Access)
		}
		for dir := w.Path; strings.HasPrefix(dir, "/") && dir != "/"; {
			dir = path.Dir(dir)
			search := Access{w.Source, binpolicy.TypeOf(treepolicy.LabelOf(policy, files, dir, label.Dir).Context), "dir", "search"}
			if policy.HasType(search.Target) && !policy.Allows(search.Source, search.Target, "dir", "search") && !slices.Contains(p.Searches, search) {
				p.Searches, added = append(p.Searches, search), true
			}
		}
	}
	return added && p.Fault == ""
}
