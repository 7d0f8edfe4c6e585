package denials

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/host/diagnose/advice"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
)

func (f Fix) isPolicy() bool {
	return strings.HasSuffix(f.File, ".te") || strings.HasSuffix(f.File, "/genfs_contexts")
}

// tryAll applies the fixes to a copy of the policy, and withdraws those that fail.
func (doc *doctor) tryAll() {
	var tried []*Diagnosis
	var proposals []*advice.Proposal
	for _, g := range doc.found {
		// A type and a label are no use if the access that they were for is refused.
		if g.Kind == NeedsLabel && len(g.wants) == 0 && (g.forbidden || g.dangerous) {
			g.withdraw()
		}
		if doc.chooseSide(g); len(g.Fixes) == 0 || doc.Try == nil {
			continue
		}
		p := &advice.Proposal{Wants: g.wants, Labels: g.labels}
		for _, f := range g.Fixes {
			if f.isPolicy() {
				p.Policy = append(p.Policy, f.Lines...)
			} else if path.Base(f.File) == "file_contexts" {
				p.Files = append(p.Files, f.Lines...)
			}
		}
		tried, proposals = append(tried, g), append(proposals, p)
	}
	if proposals == nil {
		return
	}
	err := doc.Try(proposals)
	for i, g := range tried {
		p := proposals[i]
		if p.Fault != "" {
			g.refuse(`"`+strings.Join(append(p.Policy, p.Files...), " ")+`"`, objection{text: printable.Quote(p.Fault), forbidden: p.Forbidden})
			g.withdraw()
			continue
		}
		for _, search := range p.Searches {
			g.add(search.Source+".te", search.String()+";")
		}
		if doc.chooseSide(g); err != nil {
			g.warn("This was not tried on the policy: %s.", printable.Quote(err.Error()))
		}
	}
}

func (g *Diagnosis) withdraw() { g.Fixes, g.Notes = []Fix{}, []string{} }

// chooseSide moves fixes that name a private type of the platform to where such a type is known.
func (doc *doctor) chooseSide(g *Diagnosis) {
	named := map[treepolicy.Side]string{}
	for _, f := range g.Fixes {
		for _, line := range f.Lines {
			for _, name := range advice.Names(line) {
				if f.isPolicy() {
					named[doc.Sides[name]] = name
				}
			}
		}
	}
	private, vendor := named[treepolicy.Private], named[treepolicy.Vendor]
	switch {
	case private != "" && vendor != "":
		g.warn("Not proposed: no rule can name both %s, which is private to the platform, and the vendor's %s. Declare %[1]s in the platform's public folder first.", private, vendor)
		g.forbidden = true
		g.withdraw()
	case private != "":
		g.note("%s is private to the platform, so the vendor's policy cannot name it.", private)
		for i, f := range g.Fixes {
			g.Fixes[i].File = path.Join(PolicyDir, "private", path.Base(f.File))
		}
	}
}

// conclude names the kind after what could be proposed.
func (g *Diagnosis) conclude() {
	if len(g.Fixes) == 0 && slices.Contains([]Kind{MissingRule, PropertyAccess, NeedsLabel}, g.Kind) {
		if g.forbidden {
			g.Kind = Neverallow
			g.Cause = strings.Replace(g.Cause, "No rule gives", "The policy forbids giving", 1)
			g.note("Change the program, or have a domain that may do this do it on its behalf.")
		}
		if g.dangerous {
			g.Kind = Dangerous
		}
	}
}
