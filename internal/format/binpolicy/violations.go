package binpolicy

import (
	"fmt"
	"maps"
	"slices"
)

// Violation is an assertion that the compiled policy breaks.
type Violation struct {
	Assertion
	Access string // one access that breaks it, written as a rule
	Rule   Place  // of a statement that grants Access; zero if none was found
}

// witness is one pair of types with what is granted between them.
type witness struct {
	source, target int
	perms          uint32
	ioctl          int // -1 unless an allowxperm rule is at fault
}

// Violations checks every assertion against the compiled rules. As for the
// compiler, a conditional rule counts whatever the values of its booleans.
func (a *Assertions) Violations() (out []Violation) {
	reach := map[string]bitmap{}
	for _, id := range slices.Sorted(maps.Keys(a.byClass)) {
		c := &a.policy.classes[id]
		var ioctls *ioctlAccess
		for _, r := range a.byClass[id] {
			var w witness
			var broken bool
			if r.ioctls == nil {
				w, broken = a.breaks(r, c, reach)
			} else {
				if ioctls == nil {
					ioctls = a.policy.ioctlAccess(c)
				}
				w, broken = a.breaksIoctls(r, c, ioctls)
			}
			if broken {
				out = append(out, a.violation(r, w))
			}
		}
	}
	return out
}

// reaching returns the types and attributes that have a member in a set. It
// lets one bit test dismiss nearly every rule.
func (a *Assertions) reaching(name string, cache map[string]bitmap) bitmap {
	out, ok := cache[name]
	if !ok {
		for id := range a.typeSet(name).all() {
			if id < len(a.policy.types) {
				out.add(a.policy.types[id].sets)
			}
		}
		cache[name] = out
	}
	return out
}

func (a *Assertions) breaks(r access, c *class, reach map[string]bitmap) (witness, bool) {
	target := r.target
	if target == self {
		target = r.source
	}
	sources, targets := a.reaching(r.source, reach), a.reaching(target, reach)
	for i := range c.allows {
		allow := &c.allows[i]
		if allow.data&r.perms == 0 || !sources.has(int(allow.source)) || !targets.has(int(allow.target)) {
			continue
		}
		s := a.policy.types[allow.source].members.and(a.typeSet(r.source))
		t := a.policy.types[allow.target].members.and(a.typeSet(target))
		if r.target == self {
			s = s.and(t)
			t = s
		}
		if s.first() >= 0 && t.first() >= 0 {
			return witness{s.first(), t.first(), allow.data & r.perms, -1}, true
		}
	}
	return witness{}, false
}

// ioctlAccess has, by source type, the targets on which ioctl is allowed, and
// those of them on which no allowxperm rule limits it.
type ioctlAccess struct{ allowed, unlimited []bitmap }

func (p *Policy) ioctlAccess(c *class) *ioctlAccess {
	x := &ioctlAccess{make([]bitmap, len(p.types)), make([]bitmap, len(p.types))}
	limited := make([]bitmap, len(p.types))
	spread := func(r rule, into []bitmap) {
		for s := range p.types[r.source].members.all() {
			into[s].add(p.types[r.target].members)
		}
	}
	bit := c.perms["ioctl"]
	for _, r := range c.allows {
		if r.data&bit != 0 {
			spread(r, x.allowed)
		}
	}
	for _, r := range c.ioctls {
		spread(r, limited)
	}
	for s, targets := range x.allowed {
		x.unlimited[s] = targets.without(limited[s])
	}
	return x
}

func (a *Assertions) breaksIoctls(r access, c *class, x *ioctlAccess) (witness, bool) {
	find := func(sources, targets bitmap, granted []bitmap, ioctl int) (witness, bool) {
		for s := range sources.and(a.typeSet(r.source)).all() {
			for t := range granted[s].and(targets).all() {
				if a.covers(r, s, t) {
					return witness{s, t, r.perms, ioctl}, true
				}
			}
		}
		return witness{}, false
	}
	all := a.policy.allTypes()
	if w, ok := find(all, all, x.unlimited, -1); ok {
		return w, true
	}
	numbers := ioctlNumbers(*r.ioctls)
	for _, allow := range c.ioctls {
		if number := allow.ioctls.firstIn(numbers); number >= 0 {
			if w, ok := find(a.policy.types[allow.source].members, a.policy.types[allow.target].members, x.allowed, number); ok {
				return w, true
			}
		}
	}
	return witness{}, false
}

func (a *Assertions) violation(r access, w witness) Violation {
	p := a.policy
	c := &p.classes[r.class]
	head := fmt.Sprintf("%s %s:%s", p.types[w.source].name, p.types[w.target].name, c.name)
	v := Violation{Assertion: a.assertion(r), Access: "allow " + head + " " + Set(c.permNames(w.perms))}
	if w.ioctl >= 0 {
		v.Access = fmt.Sprintf("allowxperm %s ioctl %#x", head, w.ioctl)
	}
	// Vendors' files come last, and are the likelier to be at fault.
	for _, st := range slices.Backward(a.sources.allows) {
		g, ok := p.resolve(st)
		if ok && g.class == r.class && g.perms&w.perms != 0 && (g.ioctls != nil) == (w.ioctl >= 0) &&
			a.covers(g, w.source, w.target) && (g.ioctls == nil || ioctlNumbers(*g.ioctls).has(w.ioctl)) {
			v.Rule = st.Place
			break
		}
	}
	return v
}
