package binpolicy

import "iter"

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
