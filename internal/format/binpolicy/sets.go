package binpolicy

import (
	"slices"
	"strconv"
	"strings"
)

// evaluate computes a CIL set expression. leaf gives the meaning of a name.
func evaluate(n node, universe bitmap, leaf func(string) bitmap) (set bitmap) {
	if !n.isList() {
		return leaf(n.atom)
	}
	arg := func(i int) bitmap {
		if i >= len(n.list) {
			return nil
		}
		return evaluate(n.list[i], universe, leaf)
	}
	if len(n.list) == 0 {
		return nil
	}
	switch n.list[0].atom {
	case "all":
		return universe
	case "not":
		return universe.without(arg(1))
	case "and":
		return arg(1).and(arg(2))
	case "xor":
		a, b := arg(1), arg(2)
		set = a.without(b)
		set.add(b.without(a))
	case "range":
		for i, last := max(arg(1).first(), 0), arg(2).first(); i <= last; i++ {
			set.set(i)
		}
	case "or":
		set.add(arg(1))
		set.add(arg(2))
	default:
		for i := range n.list {
			set.add(arg(i))
		}
	}
	return set
}

func (c *class) mask(n node) uint32 {
	var all uint32
	for _, bit := range c.perms {
		all |= bit
	}
	set := evaluate(n, bitmap{uint64(all)}, func(perm string) bitmap { return bitmap{uint64(c.perms[perm])} })
	if len(set) == 0 {
		return 0
	}
	return uint32(set[0])
}

func ioctlNumbers(n node) bitmap {
	all := make(bitmap, 1<<16/64)
	for i := range all {
		all[i] = ^uint64(0)
	}
	return evaluate(n, all, func(number string) (set bitmap) {
		if v, err := strconv.ParseUint(number, 0, 16); err == nil {
			set.set(int(v))
		}
		return set
	})
}

// typeSet returns the types that a name stands for. Attributes come from the
// sources, since the compiled policy keeps only those that its rules use.
func (a *Assertions) typeSet(name string) bitmap {
	set, known := a.sets[name]
	if known || a.depth > maxNesting {
		return set
	}
	a.sets[name] = nil // ends a cycle
	a.depth++
	_, isAttribute := a.sources.sets[name]
	parts := a.partsOf(name)
	set.add(parts.types)
	for _, e := range parts.rest {
		set.add(evaluate(e, a.universe, a.typeSet))
	}
	a.depth--
	if id, ok := a.policy.typeIDs[name]; ok && !isAttribute {
		set.add(a.policy.types[id].members)
	}
	for _, id := range a.added[name] {
		set.set(id)
	}
	a.sets[name] = set
	return set
}

// setParts are an attribute's definition: the types that it lists, which no new type changes, and the rest.
type setParts struct {
	types bitmap
	rest  []node
}

func (a *Assertions) partsOf(name string) setParts {
	parts, known := a.parts[name]
	if known {
		return parts
	}
	notType := func(n node) bool {
		_, isAttribute := a.sources.sets[n.atom]
		_, compiled := a.policy.typeIDs[n.atom]
		return isAttribute || !compiled
	}
	for _, e := range a.sources.sets[name] {
		if len(e.list) == 0 || slices.ContainsFunc(e.list, notType) {
			parts.rest = append(parts.rest, e)
			continue
		}
		for _, n := range e.list {
			parts.types.add(a.policy.types[a.policy.typeIDs[n.atom]].members)
		}
	}
	a.parts[name] = parts
	return parts
}

// spell writes a type set as it was before checkpolicy gave it a name.
func (s *Sources) spell(name string) string {
	if exprs := s.sets[name]; len(exprs) == 1 && strings.Contains(name, "_typeattr_") {
		if text, ok := spellExpr(exprs[0]); ok {
			return text
		}
	}
	return name
}

func spellExpr(n node) (string, bool) {
	if len(n.list) == 0 {
		return "", false
	}
	switch op := n.list[0].atom; {
	case op == "all":
		return "*", true
	case op == "not" && len(n.list) == 2:
		text, ok := spellExpr(n.list[1])
		return "~" + text, ok
	case op == "and" && len(n.list) == 3 && len(n.list[2].list) == 2 && n.list[2].list[0].atom == "not":
		with, ok1 := atoms(n.list[1], "")
		without, ok2 := atoms(n.list[2].list[1], "-")
		return shortSet(append(with, without...)), ok1 && ok2
	}
	names, ok := atoms(n, "")
	return shortSet(names), ok
}

func atoms(n node, prefix string) (names []string, ok bool) {
	if !n.isList() {
		return []string{prefix + n.atom}, true
	}
	for _, e := range n.list {
		if e.isList() {
			return nil, false
		}
		names = append(names, prefix+e.atom)
	}
	return names, true
}
