package binpolicy

import (
	"errors"
	"fmt"
	"strings"
)

// objectRole is the role of everything but processes. It goes with any user
// and any type.
const objectRole = "object_r"

type level struct {
	sens int
	cats bitmap
}

func (l level) dominates(o level) bool { return l.sens >= o.sens && l.cats.contains(o.cats) }

func (l level) equal(o level) bool { return l.dominates(o) && o.dominates(l) }

// Context is a security context that is valid under the policy that parsed it.
type Context struct {
	user, role, typ int
	low, high       level
}

// UnknownTypeError says that a context names a type that the policy lacks.
type UnknownTypeError struct{ Name string }

func (e *UnknownTypeError) Error() string {
	return fmt.Sprintf("the policy has no type %q", e.Name)
}

// TypeOf returns the type in a context, or "" if it has none.
func TypeOf(context string) string {
	if parts := strings.SplitN(context, ":", 4); len(parts) >= 3 {
		return parts[2]
	}
	return ""
}

// ParseContext accepts the contexts that the kernel would, and says what is
// wrong with any other.
func (p *Policy) ParseContext(text string) (c Context, err error) {
	parts := strings.SplitN(text, ":", 4)
	switch {
	case len(parts) < 3:
		return c, errors.New("it is not of the form user:role:type:level")
	case len(parts) == 3 && p.MLS:
		return c, errors.New("it lacks a level, such as :s0")
	case len(parts) == 4 && !p.MLS:
		return c, errors.New("it has a level, but the policy has no MLS")
	}
	u, ok := p.users[parts[0]]
	if !ok {
		return c, fmt.Errorf("the policy has no user %q", parts[0])
	}
	r, ok := p.roles[parts[1]]
	if !ok {
		return c, fmt.Errorf("the policy has no role %q", parts[1])
	}
	if p.HasAttribute(parts[2]) {
		return c, fmt.Errorf("%s is an attribute, not a type", parts[2])
	}
	if !p.HasType(parts[2]) {
		return c, &UnknownTypeError{parts[2]}
	}
	c = Context{user: u.id, role: r.id, typ: p.typeIDs[parts[2]]}
	if p.MLS {
		if c.low, c.high, err = p.parseRange(parts[3]); err != nil {
			return c, err
		}
	}
	switch {
	case parts[1] == objectRole:
	case !r.types.has(c.typ):
		return c, fmt.Errorf("type %s may not have role %s, so it is not a domain", parts[2], parts[1])
	case !u.roles.has(r.id):
		return c, fmt.Errorf("user %s may not have role %s", parts[0], parts[1])
	case p.MLS && (!c.low.dominates(u.low) || !u.high.dominates(c.high)):
		return c, fmt.Errorf("level %s is outside the range of user %s", parts[3], parts[0])
	}
	return c, nil
}

func (p *Policy) parseRange(text string) (low, high level, err error) {
	lowText, highText, isRange := strings.Cut(text, "-")
	if low, err = p.parseLevel(lowText); err != nil || !isRange {
		return low, low, err
	}
	if high, err = p.parseLevel(highText); err == nil && !high.dominates(low) {
		err = fmt.Errorf("level %s is not above %s", highText, lowText)
	}
	return low, high, err
}

func (p *Policy) parseLevel(text string) (level, error) {
	name, cats, hasCats := strings.Cut(text, ":")
	declared, ok := p.sens[name]
	if !ok {
		return level{}, fmt.Errorf("the policy has no sensitivity %q", name)
	}
	l := level{sens: declared.sens}
	if !hasCats {
		return l, nil
	}
	for span := range strings.SplitSeq(cats, ",") {
		from, to, isSpan := strings.Cut(span, ".")
		if !isSpan {
			to = from
		}
		first, ok1 := p.cats[from]
		last, ok2 := p.cats[to]
		if !ok1 || !ok2 || isSpan && first >= last {
			return l, fmt.Errorf("the policy has no category %q", span)
		}
		for c := first; c <= last; c++ {
			l.cats.set(c)
		}
	}
	if !declared.cats.contains(l.cats) {
		return l, fmt.Errorf("sensitivity %s does not go with categories %s", name, cats)
	}
	return l, nil
}

func (p *Policy) format(c Context) string {
	s := p.userNames[c.user] + ":" + p.roleNames[c.role] + ":" + p.types[c.typ].name
	if !p.MLS {
		return s
	}
	if s += ":" + p.formatLevel(c.low); !c.low.equal(c.high) {
		s += "-" + p.formatLevel(c.high)
	}
	return s
}

func (p *Policy) formatLevel(l level) string {
	var b strings.Builder
	b.WriteString(p.sensNames[l.sens])
	separator := ":"
	for c := range l.cats.all() {
		switch {
		case !l.cats.has(c - 1):
			b.WriteString(separator + p.catNames[c])
			separator = ","
		case l.cats.has(c + 1):
		case l.cats.has(c - 2):
			b.WriteString("." + p.catNames[c])
		default:
			b.WriteString("," + p.catNames[c])
		}
	}
	return b.String()
}
