package binpolicy

import (
	"fmt"
	"maps"
	"slices"
)

// self, as a rule's target, stands for each of its source types.
const self = "self"

// Assertion is a neverallow or neverallowxperm statement.
type Assertion struct {
	Place
	Text string // in the syntax of .te files, with long lists cut short
}

// access is a rule from the sources, resolved against a policy.
type access struct {
	Place
	source, target string
	class          int
	perms          uint32
	ioctls         *node // for the rules on ioctl numbers
}

// Assertions are the neverallow statements of a policy. They are not safe for
// concurrent use.
type Assertions struct {
	// Skipped lists the assertions that are not evaluated: those in blocks or
	// macros, with named permission sets, or on what is not an ioctl.
	Skipped []Place

	policy   *Policy
	sources  *Sources
	byClass  map[int][]access
	universe bitmap
	added    map[string][]int // by name, types that With added, and their attributes
	next     int              // the number for another such type
	sets     map[string]bitmap
	parts    map[string]setParts // shared with those that With makes
	depth    int
}

// Assertions binds the assertions to the policy compiled from the sources.
func (s *Sources) Assertions(p *Policy) *Assertions {
	a := &Assertions{
		Skipped: slices.Clone(s.nested), policy: p, sources: s, byClass: map[int][]access{},
		universe: p.allTypes(), added: map[string][]int{}, next: len(p.types), sets: map[string]bitmap{}, parts: map[string]setParts{},
	}
	for _, st := range s.assertions {
		if r, ok := p.resolve(st); ok {
			a.byClass[r.class] = append(a.byClass[r.class], r)
		} else {
			a.Skipped = append(a.Skipped, st.Place)
		}
	}
	return a
}

func (p *Policy) resolve(st statement) (r access, ok bool) {
	if len(st.args) != 3 {
		return r, false
	}
	r = access{Place: st.Place, source: st.args[0].atom, target: st.args[1].atom}
	what := st.args[2].list
	switch {
	case r.target == "notself" || r.target == "other":
	case len(what) == 2:
		if r.class, ok = p.classIDs[what[0].atom]; ok {
			r.perms = p.classes[r.class].mask(what[1])
		}
	case len(what) == 3 && what[0].atom == "ioctl":
		if r.class, ok = p.classIDs[what[1].atom]; ok {
			r.perms, r.ioctls = p.classes[r.class].perms["ioctl"], &what[2]
		}
	}
	return r, ok
}

// With returns the assertions as they would apply if the policy also had a new
// type with these attributes.
func (a *Assertions) With(typ string, attributes ...string) *Assertions {
	b := *a
	b.sets, b.added, b.universe = map[string]bitmap{}, maps.Clone(a.added), slices.Clone(a.universe)
	b.universe.set(b.next)
	for _, name := range append([]string{typ}, attributes...) {
		b.added[name] = append(slices.Clone(b.added[name]), b.next)
	}
	b.next++
	return &b
}

// Is reports whether typ has an attribute, be it one that compiling drops.
func (a *Assertions) Is(typ, attribute string) bool {
	return a.typeSet(attribute).meets(a.typeSet(typ))
}

func (a *Assertions) covers(r access, source, target int) bool {
	if r.target == self {
		return source == target && a.typeSet(r.source).has(source)
	}
	return a.typeSet(r.source).has(source) && a.typeSet(r.target).has(target)
}

func (a *Assertions) find(source, target, class string, match func(access, *class) bool) (Assertion, bool) {
	if c, ok := a.policy.classIDs[class]; ok {
		s, t := a.typeSet(source).first(), a.typeSet(target).first()
		for _, r := range a.byClass[c] {
			if a.covers(r, s, t) && match(r, &a.policy.classes[c]) {
				return a.assertion(r), true
			}
		}
	}
	return Assertion{}, false
}

// Forbids returns an assertion that an allow rule between two types would break.
func (a *Assertions) Forbids(source, target, className, perm string) (Assertion, bool) {
	return a.find(source, target, className, func(r access, c *class) bool {
		return r.ioctls == nil && r.perms&c.perms[perm] != 0
	})
}

// ForbidsIoctl returns an assertion that allowing an ioctl number would break.
func (a *Assertions) ForbidsIoctl(source, target, className string, command uint16) (Assertion, bool) {
	return a.find(source, target, className, func(r access, _ *class) bool {
		return r.ioctls != nil && ioctlNumbers(*r.ioctls).has(int(command))
	})
}

// LimitsIoctls reports whether an assertion forbids some ioctl number between
// two types, so that the ioctl permission needs an allowxperm rule beside it.
func (a *Assertions) LimitsIoctls(source, target, className string) bool {
	_, found := a.find(source, target, className, func(r access, _ *class) bool { return r.ioctls != nil })
	return found
}

func (a *Assertions) assertion(r access) Assertion {
	c := &a.policy.classes[r.class]
	head := fmt.Sprintf("%s %s:%s", a.sources.spell(r.source), a.sources.spell(r.target), c.name)
	if r.ioctls != nil {
		var numbers []string
		for n := range ioctlNumbers(*r.ioctls).all() {
			if numbers = append(numbers, fmt.Sprintf("%#x", n)); len(numbers) > 8 {
				break
			}
		}
		return Assertion{r.Place, fmt.Sprintf("neverallowxperm %s ioctl %s", head, shortSet(numbers))}
	}
	return Assertion{r.Place, fmt.Sprintf("neverallow %s %s", head, shortSet(c.permNames(r.perms)))}
}
