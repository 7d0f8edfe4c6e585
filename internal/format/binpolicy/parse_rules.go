package binpolicy

import "math/bits"

func (p *parser) readRules(cond *condition, branch bool) {
	for range p.list() {
		r := rule{cond: cond, branch: branch, ruleKey: ruleKey{
			source: uint16(p.id(int(p.u16()), len(p.types))),
			target: uint16(p.id(int(p.u16()), len(p.types))),
			class:  uint16(p.id(int(p.u16()), len(p.classes))),
			kind:   p.u16() &^ kindEnabled,
		}}
		switch {
		case bits.OnesCount16(r.kind) != 1:
			p.fail("a rule is of kind %#x", r.kind)
		case p.android6 && r.kind&(kindAnyX|kindAnyX<<driversShift) != 0:
			p.oldIoctls = append(p.oldIoctls, p.off-2)
			var form uint8
			r.kind, form = standardKind(r.kind)
			r.ioctls = p.readIoctls(form)
		case r.kind&kindAnyX != 0:
			r.ioctls = p.readIoctls(p.u8())
		case r.kind&(kindTransition|kindMember|kindChange) != 0:
			r.data = uint32(p.id(p.num(), len(p.types)))
		case r.kind&(kindAllow|kindAuditAllow|kindAuditDeny) != 0:
			r.data = p.u32()
		default:
			p.fail("a rule is of kind %#x", r.kind)
		}
		if p.err != nil {
			return
		}
		p.rules[r.ruleKey] = append(p.rules[r.ruleKey], r)
		if c := &p.classes[r.class]; r.kind == kindAllow {
			c.allows = append(c.allows, r)
		} else if r.kind == kindAllowX && r.ioctls != nil {
			c.ioctls = append(c.ioctls, r)
		}
	}
}

// The forms of an ioctl rule: its bits stand for the functions of one driver, or for whole drivers.
const ofFunctions, ofDrivers = 1, 2

// readIoctls returns nil for extended permissions other than ioctl numbers.
func (p *parser) readIoctls(form uint8) *ioctlSet {
	s := &ioctlSet{wholeDrivers: form == ofDrivers, driver: p.u8()}
	for i := range s.bits {
		s.bits[i] = uint64(p.u32()) | uint64(p.u32())<<32
	}
	if form != ofFunctions && !s.wholeDrivers {
		return nil
	}
	return s
}

func (p *parser) readConditionals() {
	for range p.list() {
		p.skip(1) // the value at load, which follows from the booleans
		c, depth := &condition{}, 0
		for i := range p.list() {
			step := condStep{op: p.num(), boolean: p.num()}
			switch {
			case step.op == condBool:
				step.boolean = p.id(step.boolean, len(p.bools))
				depth++
			case step.op > condNot && step.op <= condNotEqual:
				depth--
			case step.op != condNot:
				depth = 0
			}
			if depth < 1 || i >= maxTerms {
				p.fail("malformed condition")
			}
			c.steps = append(c.steps, step)
		}
		if depth != 1 {
			p.fail("malformed condition")
		}
		p.readRules(c, true)
		p.readRules(c, false)
	}
}

func (p *parser) readRoleRules() {
	for range p.list() {
		if p.skip(3); p.Version >= versionRoleTransClass {
			p.skip(1)
		}
	}
	for range p.list() {
		p.roleAllows[[2]int{p.num() - 1, p.num() - 1}] = true
	}
}

func (p *parser) readNameTransitions() {
	if p.Version < versionNameTrans {
		return
	}
	typ := func() int { return p.id(p.num(), len(p.types)) }
	for range p.list() {
		key := nameKey{name: p.text()}
		if p.Version < versionCompactNames {
			var r nameRule
			r.sources.set(typ())
			if p.words += len(r.sources); p.words > maxWords {
				p.fail("too many name transitions")
			}
			key.target, key.class, r.result = typ(), p.num()-1, typ()
			p.nameTrans[key] = append(p.nameTrans[key], r)
			continue
		}
		key.target, key.class = typ(), p.num()-1
		for range p.list() {
			p.nameTrans[key] = append(p.nameTrans[key], nameRule{sources: p.bitmap(), result: typ()})
		}
	}
}

func (p *parser) readContext() (c Context) {
	c.user, c.role, c.typ = p.num()-1, p.num()-1, p.id(p.num(), len(p.types))
	c.low, c.high = p.levelRange()
	return c
}

func (p *parser) readObjectContexts(kinds int) {
	const initialSID, fs, port, netif, node, fsUse, node6, ibKey, ibPort = 0, 1, 2, 3, 4, 5, 6, 7, 8
	for kind := range kinds {
		for range p.list() {
			switch kind {
			case initialSID:
				p.skip(1)
			case fs, netif:
				p.text()
				p.readContext()
			case port:
				p.skip(3)
			case node:
				p.skip(2)
			case fsUse:
				how := Labelling(p.num())
				p.fsUse[p.text()] = how
			case node6:
				p.skip(8)
			case ibKey:
				p.skip(4)
			case ibPort:
				size := p.num()
				p.skip(1)
				p.take(size)
			}
			p.readContext()
		}
	}
}

func (p *parser) readGenfs() {
	for range p.list() {
		fs := p.text()
		for range p.list() {
			g, class := Genfs{Prefix: p.text()}, p.num()
			if class != 0 {
				p.id(class, len(p.classes))
			}
			c := p.readContext()
			if p.err != nil {
				return
			}
			if g.Context = p.format(c); class != 0 {
				g.Class = p.classes[class-1].name
			}
			p.genfs[fs] = append(p.genfs[fs], g)
		}
	}
}

func (p *parser) readRangeTransitions() {
	for range p.list() {
		p.skip(3)
		p.levelRange()
	}
}

func (p *parser) readAttributes() {
	for id := range p.times(len(p.types)) {
		t := &p.types[id]
		t.sets = p.bitmap()
		t.sets.set(id)
		for set := range t.sets.all() {
			if set >= len(p.types) {
				p.fail("attribute number %d is out of range", set+1)
				return
			}
			if !t.attribute {
				members := &p.types[set].members
				p.words += max(0, id/64+1-len(*members))
				members.set(id)
			}
		}
		if p.words > maxWords {
			p.fail("too many attributes")
		}
	}
}
