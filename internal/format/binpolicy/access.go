package binpolicy

import (
	"fmt"
	"iter"
	"slices"
)

// Verdict is the policy's answer to a request for one permission.
type Verdict int

// The verdicts. All but Allowed are reasons for a denial.
const (
	Allowed     Verdict = iota
	NoRule              // no allow rule grants it
	BooleanOff          // a rule grants it, under other values of the booleans
	Constrained         // a rule grants it, and a constraint takes it away
	RoleChange          // the process may not change to the target's role
	Bounded             // the type that bounds the source lacks it
	Undefined           // the policy has no such class or permission
)

// Decision explains a Verdict.
type Decision struct {
	Verdict Verdict
	// Booleans are, for BooleanOff, the changes that would grant the access.
	// For an access that is Allowed only conditionally, they are the values
	// at load on which that rests.
	Booleans []Setting
	// Constraint is the constraint that fails, if any. It is also given with
	// NoRule, where it means that adding a rule would not be enough.
	Constraint string
	// MLS says that Constraint compares levels.
	MLS bool
	// Bound is the bounding type, for Bounded.
	Bound string
}

// ioctlSet is the ioctl numbers of one allowxperm rule: some functions of one
// driver (the number's high byte), or some whole drivers.
type ioctlSet struct {
	wholeDrivers bool
	driver       uint8
	bits         [4]uint64
}

func (s *ioctlSet) has(command uint16) bool {
	if s.wholeDrivers {
		return bitmap(s.bits[:]).has(int(command >> 8))
	}
	return uint8(command>>8) == s.driver && bitmap(s.bits[:]).has(int(command&0xff))
}

// firstIn returns the lowest of commands that s has, or -1.
func (s *ioctlSet) firstIn(commands bitmap) int {
	for i, word := range commands {
		if word == 0 || !s.wholeDrivers && i/4 != int(s.driver) {
			continue
		}
		for bit := range (bitmap{word}).all() {
			if s.has(uint16(i*64 + bit)) {
				return i*64 + bit
			}
		}
	}
	return -1
}

// matching yields the rules of a kind that cover two types, directly or
// through their attributes, whether or not their condition holds.
func (p *Policy) matching(source, target, class int, kind uint16) iter.Seq[rule] {
	return func(yield func(rule) bool) {
		for s := range p.types[source].sets.all() {
			for t := range p.types[target].sets.all() {
				for _, r := range p.rules[ruleKey{uint16(s), uint16(t), uint16(class), kind}] {
					if !yield(r) {
						return
					}
				}
			}
		}
	}
}

func (p *Policy) ids(source, target, class string) (s, t, c int, ok bool) {
	s, ok1 := p.typeIDs[source]
	t, ok2 := p.typeIDs[target]
	c, ok3 := p.classIDs[class]
	return s, t, c, ok1 && ok2 && ok3
}

// Allows reports whether an allow rule grants perm between two types, with the
// booleans as they are at load. Given an attribute, it answers for a type that
// has that attribute alone. It ignores constraints; Decide does not.
func (p *Policy) Allows(source, target, class, perm string) bool {
	s, t, c, ok := p.ids(source, target, class)
	return ok && p.byRules(s, t, c, p.classes[c].perms[perm]).Verdict == Allowed
}

func (p *Policy) byRules(source, target, class int, bit uint32) Decision {
	d := Decision{Verdict: NoRule}
	for r := range p.matching(source, target, class, kindAllow) {
		if r.data&bit == 0 {
			continue
		}
		if r.cond == nil {
			return Decision{Verdict: Allowed}
		}
		changes, involved := p.settingsFor(r)
		if p.active(r, nil) {
			d = Decision{Verdict: Allowed, Booleans: involved}
		} else if changes != nil && (d.Verdict == NoRule || d.Verdict == BooleanOff && len(changes) < len(d.Booleans)) {
			d = Decision{Verdict: BooleanOff, Booleans: changes}
		}
	}
	return d
}

// Decide answers a request as the kernel would, and gives the reason.
func (p *Policy) Decide(source, target Context, class, perm string) Decision {
	id, ok := p.classIDs[class]
	if !ok || p.classes[id].perms[perm] == 0 {
		if p.AllowUnknown {
			return Decision{Verdict: Allowed}
		}
		return Decision{Verdict: Undefined}
	}
	d := p.decide(source, target, id, perm)
	// The kernel refuses a policy whose chain of bounds is longer than this.
	const maxBoundsDepth = 4
	for range maxBoundsDepth {
		if source.typ = p.types[source.typ].bounds; source.typ < 0 || d.Verdict != Allowed {
			break
		}
		if bound := p.types[target.typ].bounds; bound >= 0 {
			target.typ = bound
		}
		if p.decide(source, target, id, perm).Verdict != Allowed {
			return Decision{Verdict: Bounded, Bound: p.types[source.typ].name}
		}
	}
	return d
}

func (p *Policy) decide(source, target Context, class int, perm string) Decision {
	c := &p.classes[class]
	bit := c.perms[perm]
	d := p.byRules(source.typ, target.typ, class, bit)
	for _, con := range c.constraints {
		if con.perms&bit != 0 && !p.holds(con, source, target) {
			if d.Constraint, d.MLS = p.describe(con), con.usesLevels(); d.Verdict == Allowed {
				d.Verdict = Constrained
			}
			return d
		}
	}
	if d.Verdict == Allowed && c.name == "process" && (perm == "transition" || perm == "dyntransition") &&
		source.role != target.role && !p.roleAllows[[2]int{source.role, target.role}] {
		d.Verdict = RoleChange
	}
	return d
}

// AllowsIoctl reports whether the allowxperm rules let an ioctl through. With
// no such rule between two types, every number passes.
func (p *Policy) AllowsIoctl(source, target, class string, command uint16) bool {
	s, t, c, ok := p.ids(source, target, class)
	if !ok {
		return false
	}
	filtered := false
	for _, kind := range []uint16{kindAllowX, kindAllowX << 1, kindAllowX << 2} {
		for r := range p.matching(s, t, c, kind) {
			if r.ioctls == nil || !p.active(r, nil) {
				continue
			}
			if kind == kindAllowX && r.ioctls.has(command) {
				return true
			}
			filtered = true
		}
	}
	return !filtered
}

// Transition returns the type that a type_transition rule gives to a new
// process or object. The name is the object's, and may be empty.
func (p *Policy) Transition(source, target, class, name string) (string, bool) {
	s, t, c, ok := p.ids(source, target, class)
	if !ok {
		return "", false
	}
	for _, r := range p.nameTrans[nameKey{name, t, c}] {
		if r.sources.has(s) {
			return p.types[r.result].name, true
		}
	}
	for _, r := range p.rules[ruleKey{uint16(s), uint16(t), uint16(c), kindTransition}] {
		if p.active(r, nil) {
			return p.types[r.data].name, true
		}
	}
	return "", false
}

// Entrypoints lists the file types through which a domain may be entered.
func (p *Policy) Entrypoints(domain string) []string {
	s, _, c, ok := p.ids(domain, domain, "file")
	if !ok {
		return nil
	}
	var found bitmap
	for _, r := range p.classes[c].allows {
		if r.data&p.classes[c].perms["entrypoint"] != 0 && p.types[s].sets.has(int(r.source)) && p.active(r, nil) {
			found.add(p.types[r.target].members)
		}
	}
	return p.names(found)
}

// Granted yields each source and target type between which a rule allows a
// permission, whatever the values of the booleans. A pair may come twice.
func (p *Policy) Granted(class, perm string) iter.Seq2[string, string] {
	return func(yield func(source, target string) bool) {
		id, ok := p.classIDs[class]
		if !ok {
			return
		}
		c := &p.classes[id]
		for _, r := range c.allows {
			if r.data&c.perms[perm] == 0 {
				continue
			}
			for s := range p.types[r.source].members.all() {
				for t := range p.types[r.target].members.all() {
					if !yield(p.types[s].name, p.types[t].name) {
						return
					}
				}
			}
		}
	}
}

// Rights lists, in order, the rules whose source is a domain or one of its
// attributes. The lists of two policies differ if those rules do; the lines are
// not meant to be read.
func (p *Policy) Rights(domain string) (lines []string) {
	id, ok := p.typeIDs[domain]
	if !ok {
		return nil
	}
	if p.permissive.has(id) {
		lines = append(lines, "permissive")
	}
	for key, rules := range p.rules {
		if !p.types[id].sets.has(int(key.source)) {
			continue
		}
		for _, r := range rules {
			var what string
			switch {
			case r.ioctls != nil:
				what = fmt.Sprint(*r.ioctls)
			case key.kind == kindAllow:
				what = fmt.Sprint(r.data, r.cond != nil)
			case key.kind == kindTransition:
				what = p.types[r.data].name
			default:
				continue
			}
			lines = append(lines, fmt.Sprint(key.kind, " ", p.types[key.target].name, " ", p.classes[key.class].name, " ", what))
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}
