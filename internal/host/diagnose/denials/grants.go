package denials

import (
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
)

// need is one permission between two types.
type need struct{ source, target, class, perm string }

func (n need) String() string {
	return fmt.Sprintf("allow %s %s:%s %s", n.source, n.targetName(), n.class, n.perm)
}

func (n need) targetName() string {
	if n.target == n.source {
		return "self"
	}
	return n.target
}

// grant is the access of one domain to one class of one type that a diagnosis
// would like to propose. settle decides how much of it is.
type grant struct {
	need   // without a permission
	perms  []string
	extras []string // not denied yet, but next in line once perms are granted
	ioctls []uint16
}

// allow asks for the access of d, on a target type that may be a new one.
func (doc *doctor) allow(g *Diagnosis, d *Denial, target string) {
	key := need{source: d.domain(), target: target, class: d.Class}
	i := slices.IndexFunc(g.grants, func(r *grant) bool { return r.need == key })
	if i < 0 {
		i, g.grants = len(g.grants), append(g.grants, &grant{need: key})
	}
	r := g.grants[i]
	r.perms = appendNew(r.perms, d.Permissions...)
	if n, ok := d.ioctl(); ok && !slices.Contains(r.ioctls, n) {
		r.ioctls = append(r.ioctls, n)
	}
	// An enforcing kernel stops at the first refusal. Opening a file by name
	// always needs these too, whereas an inherited descriptor does not.
	if d.byName && d.onFile() && d.Class != "sock_file" && d.Class != "lnk_file" &&
		(d.wants("read") || d.Class != "dir" && d.wants("write", "append")) {
		r.extras = appendNew(r.extras, "open", "getattr")
	}
}

// objection says why an access must not be proposed, if it must not.
func (doc *doctor) objection(g *Diagnosis, n need) (text string, forbidden bool) {
	var reasons []string
	if g.assertions != nil {
		var a binpolicy.Assertion
		if a, forbidden = g.assertions.Forbids(n.source, n.target, n.class, n.perm); forbidden {
			reasons = append(reasons, fmt.Sprintf("is forbidden by %s (%s)", a.Text, a.Place))
		}
	}
	if why := danger(n); why != "" {
		reasons = append(reasons, "is dangerous: "+why)
	}
	return strings.Join(reasons, ", and "), forbidden
}

// macro proposes a line that stands for needs, unless one meets an objection.
func (doc *doctor) macro(g *Diagnosis, domain, line string, needs ...need) bool {
	for _, n := range needs {
		if text, forbidden := doc.objection(g, n); text != "" {
			g.warn("Not proposed: %s %s.", line, text)
			if forbidden && g.Kind == PropertyAccess {
				g.Kind = Neverallow
			}
			return false
		}
	}
	g.add(domain+".te", line)
	return true
}

func (doc *doctor) granted(n need) bool {
	return doc.Policy != nil && doc.Policy.Allows(n.source, n.target, n.class, n.perm)
}

// settle turns a diagnosis's grants into rules, less those with an objection.
func (doc *doctor) settle(g *Diagnosis) {
	anyForbidden := false
	for _, r := range g.grants {
		var perms, objections []string
		refused := map[string][]string{}
		for _, perm := range r.perms {
			n := need{r.source, r.target, r.class, perm}
			text, forbidden := doc.objection(g, n)
			if perm == "ioctl" && text == "" {
				text, forbidden = doc.settleIoctls(g, r)
			}
			if text != "" {
				objections, refused[text] = appendNew(objections, text), append(refused[text], perm)
				anyForbidden = anyForbidden || forbidden
			} else if !doc.granted(n) {
				perms = append(perms, perm)
			}
		}
		for _, text := range objections {
			g.warn("Not proposed: \"%s\" %s.", need{r.source, r.target, r.class, binpolicy.Set(refused[text])}, text)
		}
		for _, perm := range r.extras {
			n := need{r.source, r.target, r.class, perm}
			if text, _ := doc.objection(g, n); text == "" && objections == nil && !doc.granted(n) {
				perms = appendNew(perms, perm)
			}
		}
		if slices.Sort(perms); perms != nil {
			g.add(r.source+".te", need{r.source, r.target, r.class, binpolicy.Set(perms)}.String()+";")
		}
	}
	if g.Kind == MissingRule && len(g.Fixes) == 0 && len(g.Warnings) > 0 {
		if g.Kind = Dangerous; anyForbidden {
			g.Kind = Neverallow
			g.Cause = strings.Replace(g.Cause, "No rule gives", "The policy forbids giving", 1)
			g.note("Change the program, or have a domain that may do this do it on its behalf.")
		}
	}
}

// settleIoctls proposes an allowxperm rule where the policy filters ioctls by
// number, or demands that they be.
func (doc *doctor) settleIoctls(g *Diagnosis, r *grant) (objection string, forbidden bool) {
	mustFilter := g.assertions != nil && g.assertions.LimitsIoctls(r.source, r.target, r.class)
	// A new type is filtered if its attributes are, as its generic type shows.
	like := g.Denials[0].targetType()
	var numbers []string
	for _, n := range r.ioctls {
		if mustFilter {
			if a, ok := g.assertions.ForbidsIoctl(r.source, r.target, r.class, n); ok {
				return fmt.Sprintf("with number %#x is forbidden by %s (%s)", n, a.Text, a.Place), true
			}
		}
		if mustFilter || doc.Policy != nil && !doc.Policy.AllowsIoctl(r.source, like, r.class, n) {
			numbers = append(numbers, fmt.Sprintf("%#x", n))
		}
	}
	switch {
	case numbers != nil:
		g.add(r.source+".te", fmt.Sprintf("allowxperm %s %s:%s ioctl %s;", r.source, r.targetName(), r.class, binpolicy.Set(numbers)))
	case mustFilter:
		return "is forbidden without an allowxperm rule, and the log does not give the ioctl's number", true
	case doc.Policy == nil && r.ioctls != nil:
		g.note("If the policy filters these ioctls by number, an allowxperm rule is needed too; --root tells.")
	}
	return "", false
}
