package binpolicy

import (
	"fmt"
	"slices"
)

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
