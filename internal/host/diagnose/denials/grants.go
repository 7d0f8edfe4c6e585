package denials

import (
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/advice"
)

// need is one permission between two types.
type need = advice.Access

// grant is the access of one domain to one class of one type that a diagnosis
// would like to propose. settle decides how much of it is.
type grant struct {
	need    // without a permission
	denials []*Denial
	perms   []string
	extras  []string // not denied yet, but next in line once perms are granted
	// usual is the macro that such a use calls for. It saves a boot for each permission.
	usual  string
	ioctls []uint16
}

func (r *grant) of(perm string) need {
	return need{Source: r.Source, Target: r.Target, Class: r.Class, Perm: perm}
}

func (r *grant) also(perms ...string) { r.extras = appendNew(r.extras, perms...) }

func (g *Diagnosis) grant(source, target, class string) *grant {
	key := need{Source: source, Target: target, Class: class}
	i := slices.IndexFunc(g.grants, func(r *grant) bool { return r.need == key })
	if i < 0 {
		i, g.grants = len(g.grants), append(g.grants, &grant{need: key})
	}
	return g.grants[i]
}

// allow asks for the access of d, on a target type that may be a new one.
func (doc *doctor) allow(g *Diagnosis, d *Denial, target string) {
	if doc.ownsData(d, target) {
		g.grant(d.domain(), target, "dir").usual = "create_dir_perms"
		g.grant(d.domain(), target, "file").usual = "create_file_perms"
		if d.Class != "dir" {
			g.grant(d.domain(), target, d.Class).usual = "create_file_perms"
		}
	}
	r := g.grant(d.domain(), target, d.Class)
	r.perms, r.denials = appendNew(r.perms, d.Permissions...), append(r.denials, d)
	if strings.HasSuffix(d.Class, "socket") && d.wants("create") && target == d.domain() {
		r.usual = "create_socket_perms_no_ioctl"
	}
	if n, ok := d.ioctl(); ok && !slices.Contains(r.ioctls, n) {
		r.ioctls = append(r.ioctls, n)
	}
	// An enforcing kernel stops at the first refusal. Opening a file by name
	// always needs these too, whereas an inherited descriptor does not.
	if d.byName && d.onFile() && d.Class != "sock_file" && d.Class != "lnk_file" &&
		(d.wants("read") || d.Class != "dir" && d.wants("write", "append")) {
		r.also("open", "getattr")
	}
	if d.wants("open") && d.onFile() && !d.writes() && !d.Permissive {
		r.also("getattr")
	}
}

// An objection says why an access must not be proposed. The zero value is none.
type objection struct {
	text                 string
	forbidden, dangerous bool
}

// forbids reports whether some assertions, which may be nil, forbid a domain any of the permissions.
func forbids(assertions *binpolicy.Assertions, source, target, class string, perms ...string) bool {
	return assertions != nil && slices.ContainsFunc(perms, func(perm string) bool {
		_, forbidden := assertions.Forbids(source, target, class, perm)
		return forbidden
	})
}

func (doc *doctor) objection(g *Diagnosis, n need) (o objection) {
	var reasons []string
	if g.assertions != nil {
		if a, ok := g.assertions.Forbids(n.Source, n.Target, n.Class, n.Perm); ok {
			o.forbidden, reasons = true, append(reasons, fmt.Sprintf("is forbidden by %s (%s)", a.Text, a.Place))
		}
	}
	if why := doc.danger(g, n); why != "" {
		o.dangerous, reasons = true, append(reasons, "is dangerous: "+why)
	}
	o.text = strings.Join(reasons, ", and ")
	return o
}

// objectionTo returns the first objection to anything that a line grants.
func (doc *doctor) objectionTo(g *Diagnosis, line string) objection {
	for _, n := range advice.Grants(line) {
		if o := doc.objection(g, n); o.text != "" {
			return o
		}
	}
	return objection{}
}

// refuse says what was left out of the fixes, and why.
func (g *Diagnosis) refuse(what string, o objection) {
	g.warn("Not proposed: %s %s.", what, o.text)
	g.forbidden, g.dangerous = g.forbidden || o.forbidden, g.dangerous || o.dangerous
}

// macro proposes a line for a domain, unless it meets an objection.
func (doc *doctor) macro(g *Diagnosis, domain, line string) bool {
	if o := doc.objectionTo(g, line); o.text != "" {
		g.refuse(line, o)
		return false
	}
	g.add(domain+".te", line)
	return true
}

// want records that the fixes must give d a permission, once its object has the type target.
func (g *Diagnosis) want(d *Denial, target, perm string) {
	w := advice.Want{Access: need{Source: d.domain(), Target: target, Class: d.Class, Perm: perm}, From: d.Source, To: d.Target}
	if parts := strings.SplitN(d.Target, ":", 4); len(parts) >= 3 {
		parts[2] = target
		w.To = strings.Join(parts, ":")
	}
	// A descriptor that a process was handed is used without a look at any folder.
	if d.byName || d.wants("open", "execute") || d.Class == "dir" {
		w.Path = d.realPath()
	}
	g.wants = append(g.wants, w)
}

func (g *Diagnosis) wantAll(d *Denial, target string) {
	for _, perm := range d.Permissions {
		g.want(d, target, perm)
	}
}

func (doc *doctor) granted(n need) bool {
	return doc.Policy != nil && doc.Policy.Allows(n.Source, n.Target, n.Class, n.Perm)
}

// settle turns a diagnosis's grants into rules, less those with an objection.
func (doc *doctor) settle(g *Diagnosis) {
	for _, r := range g.grants {
		doc.settleGrant(g, r)
	}
	g.drawSketch()
}

func (doc *doctor) settleGrant(g *Diagnosis, r *grant) {
	var perms []string
	var objections []objection
	refused := map[objection][]string{}
	for _, perm := range r.perms {
		o := doc.objection(g, r.of(perm))
		if perm == "ioctl" && o.text == "" {
			o = doc.settleIoctls(g, r)
		}
		if o.text != "" {
			if refused[o] == nil {
				objections = append(objections, o)
			}
			refused[o] = append(refused[o], perm)
			continue
		}
		if !doc.granted(r.of(perm)) {
			perms = append(perms, perm)
		}
		for _, d := range r.denials {
			if d.wants(perm) {
				g.want(d, r.Target, perm)
			}
		}
	}
	for _, o := range objections {
		rule := r.of(binpolicy.Set(refused[o])).String()
		// Only where the kernel refused can the user see whether the program does without.
		if g.refuse(`"`+rule+`"`, o); strings.HasPrefix(r.Class, "cap") && !r.denials[0].Permissive {
			g.note("If the program works all the same, it only probes. Then \"dontaudit%s;\" keeps this refusal out of the log.", strings.TrimPrefix(rule, "allow"))
		}
	}
	// What is left of a refused use would be of no use.
	if objections != nil && r.usual == "" && !slices.ContainsFunc(perms, func(p string) bool { return p != "open" && p != "getattr" && p != "ioctl" }) {
		g.wants = slices.DeleteFunc(g.wants, func(w advice.Want) bool { return w.Access == r.of(w.Perm) })
		return
	}
	for _, perm := range r.extras {
		if objections == nil && doc.objection(g, r.of(perm)).text == "" && !doc.granted(r.of(perm)) {
			perms = appendNew(perms, perm)
		}
	}
	usual := advice.Members(r.usual)
	lacks := func(perm string) bool {
		return !doc.granted(r.of(perm)) && (doc.Policy == nil || slices.Contains(doc.Policy.Permissions(r.Class), perm))
	}
	if slices.ContainsFunc(usual, lacks) && doc.objectionTo(g, r.of(r.usual).String()).text == "" {
		perms = append(slices.DeleteFunc(perms, func(p string) bool { return slices.Contains(usual, p) }), r.usual)
	}
	if slices.Sort(perms); len(perms) > 0 {
		g.add(r.Source+".te", r.of(binpolicy.Set(perms)).String()+";")
	}
}

// settleIoctls proposes an allowxperm rule where the policy filters ioctls by
// number, or demands that they be.
func (doc *doctor) settleIoctls(g *Diagnosis, r *grant) objection {
	mustFilter := g.assertions != nil && g.assertions.LimitsIoctls(r.Source, r.Target, r.Class)
	// A new type is filtered if its attributes are, as its generic type shows.
	like := r.denials[0].targetType()
	var numbers []string
	for _, n := range r.ioctls {
		if mustFilter {
			if a, ok := g.assertions.ForbidsIoctl(r.Source, r.Target, r.Class, n); ok {
				return objection{text: fmt.Sprintf("with number %#x is forbidden by %s (%s)", n, a.Text, a.Place), forbidden: true}
			}
		}
		if mustFilter || doc.Policy != nil && !doc.Policy.AllowsIoctl(r.Source, like, r.Class, n) {
			numbers = append(numbers, fmt.Sprintf("%#x", n))
		}
	}
	switch {
	case numbers != nil:
		g.add(r.Source+".te", "allowxperm"+strings.TrimPrefix(r.of("ioctl").String(), "allow")+" "+binpolicy.Set(numbers)+";")
	case mustFilter:
		return objection{text: "is forbidden without an allowxperm rule, and the log does not give the ioctl's number", forbidden: true}
	case doc.Policy == nil && r.ioctls != nil:
		g.note("If the policy filters these ioctls by number, an allowxperm rule is needed too; --root tells.")
	}
	return objection{}
}
