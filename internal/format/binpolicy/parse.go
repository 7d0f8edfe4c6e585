package binpolicy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
)

const (
	// MaxSize is the largest policy, or CIL file, that is read. A phone's
	// policy takes about 1 MiB.
	MaxSize = 64 << 20

	minVersion = 24
	maxVersion = 35
	magic      = 0xf97cff8c

	// The format versions that added something.
	versionNameTrans      = 25
	versionRoleTransClass = 26
	versionDefaults       = 27
	versionDefaultType    = 28
	versionConstraintSets = 29
	versionCompactNames   = 33
	versionNeverAudit     = 35
)

// IsPolicy reports whether data starts as a compiled policy does.
func IsPolicy(data []byte) bool {
	return len(data) >= 4 && binary.LittleEndian.Uint32(data) == magic
}

// parser fills in a Policy, section by section.
type parser struct {
	reader
	*Policy
	commons map[string]map[string]uint32
	// android6 selects that release's form of ioctl rules, and oldIoctls is where each such rule's kind lies.
	android6  bool
	oldIoctls []int
}

// Parse reads a compiled policy of format version 24 to 35, or of Android 6's own version 30.
func Parse(data []byte) (*Policy, error) {
	p, err := parseEitherForm(data)
	if err != nil {
		return nil, err
	}
	return p.Policy, nil
}

func parse(data []byte, android6 bool) (*parser, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the policy is larger than the limit of %d MiB", MaxSize>>20)
	}
	if !IsPolicy(data) {
		return nil, errors.New("not a compiled SELinux policy")
	}
	p := &parser{reader: reader{data: data}, android6: android6, commons: map[string]map[string]uint32{}, Policy: &Policy{
		typeIDs: map[string]int{}, classIDs: map[string]int{}, roles: map[string]role{},
		users: map[string]user{}, sens: map[string]level{}, cats: map[string]int{},
		roleNames: map[int]string{}, userNames: map[int]string{}, sensNames: map[int]string{},
		catNames: map[int]string{}, rules: map[ruleKey][]rule{}, nameTrans: map[nameKey][]nameRule{},
		roleAllows: map[[2]int]bool{}, fsUse: map[string]Labelling{}, genfs: map[string][]Genfs{},
	}}
	var contextKinds int
	for _, s := range []struct {
		name string
		read func()
	}{
		{"header", func() { contextKinds = p.header() }},
		{"common permissions", p.readCommons},
		{"classes", p.readClasses},
		{"roles", p.readRoles},
		{"types", p.readTypes},
		{"users", p.readUsers},
		{"booleans", p.readBooleans},
		{"levels", p.readLevels},
		{"rules", func() { p.readRules(nil, false) }},
		{"conditional rules", p.readConditionals},
		{"role rules", p.readRoleRules},
		{"name transitions", p.readNameTransitions},
		{"object contexts", func() { p.readObjectContexts(contextKinds) }},
		{"genfscon statements", p.readGenfs},
		{"range transitions", p.readRangeTransitions},
		{"attribute map", p.readAttributes},
	} {
		p.section = s.name
		if s.read(); p.err != nil {
			break
		}
	}
	return p, p.err
}

func (p *parser) header() (contextKinds int) {
	p.skip(1)
	if platform := p.text(); platform != "SE Linux" {
		p.fail("the policy is not for Linux")
	}
	p.Version = p.num()
	if p.Version < minVersion || p.Version > maxVersion {
		p.fail("format version %d is not supported (%d to %d are)", p.Version, minVersion, maxVersion)
	}
	config := p.u32()
	p.MLS, p.AllowUnknown = config&1 != 0, config&4 != 0
	tables, contextKinds := p.num(), p.num()
	if tables != 8 || contextKinds != 7 && contextKinds != 9 {
		p.fail("unexpected table counts %d and %d", tables, contextKinds)
	}
	p.bitmap() // policy capabilities
	// This map alone is indexed by a type's value, not by its value less one.
	for value := range p.bitmap().all() {
		if value > 0 {
			p.permissive.set(value - 1)
		}
	}
	if p.Version >= versionNeverAudit {
		p.bitmap()
	}
	return contextKinds
}

// symbolCount reads how many values a symbol table has.
func (p *parser) symbolCount() int {
	n := p.num()
	if n < 0 || n > maxSymbols || n > len(p.data) {
		p.fail("%d symbols are too many", n)
		return 0
	}
	return n
}

func (p *parser) readPerms(n int, into map[string]uint32) {
	for range p.times(n) {
		size, bit := p.num(), p.id(p.num(), 32)
		into[p.str(size)] = 1 << bit
	}
	if len(into) > 32 {
		p.fail("a class has more than 32 permissions")
	}
}

func (p *parser) readCommons() {
	p.symbolCount()
	for range p.list() {
		size := p.num()
		p.skip(2)
		n, perms := p.num(), map[string]uint32{}
		p.commons[p.str(size)] = perms
		p.readPerms(n, perms)
	}
}

func (p *parser) readClasses() {
	p.classes = make([]class, p.symbolCount())
	for range p.list() {
		size, commonSize, id := p.num(), p.num(), p.id(p.num(), len(p.classes))
		p.skip(1)
		perms, constraints := p.num(), p.num()
		c := class{name: p.str(size), perms: map[string]uint32{}}
		maps.Copy(c.perms, p.commons[p.str(commonSize)])
		p.readPerms(perms, c.perms)
		c.constraints = p.readConstraints(constraints)
		p.readConstraints(p.num()) // validatetrans
		if p.Version >= versionDefaults {
			p.skip(3)
		}
		if p.Version >= versionDefaultType {
			p.skip(1)
		}
		if p.err == nil {
			p.classes[id], p.classIDs[c.name] = c, id
		}
	}
}

func (p *parser) readConstraints(n int) (out []constraint) {
	for range p.times(n) {
		c := constraint{perms: p.u32()}
		depth := 0
		for i := range p.list() {
			t := term{kind: p.num(), attr: p.num(), op: p.num()}
			switch t.kind {
			case termNames:
				t.names = p.bitmap()
				t.written = t.names
				if p.Version >= versionConstraintSets {
					if written := p.bitmap(); written.first() >= 0 {
						t.written = written
					}
					p.bitmap()
					p.skip(1)
				}
				depth++
			case termCompare:
				depth++
			case termAnd, termOr:
				depth--
			case termNot:
			default:
				depth = 0
			}
			if depth < 1 || i >= maxTerms {
				p.fail("malformed constraint")
			}
			c.terms = append(c.terms, t)
		}
		if depth != 1 {
			p.fail("malformed constraint")
		}
		out = append(out, c)
	}
	return out
}

func (p *parser) readRoles() {
	count := p.symbolCount()
	for range p.list() {
		size, id := p.num(), p.id(p.num(), count)
		p.skip(1)
		name := p.str(size)
		p.roles[name], p.roleNames[id] = role{id: id, dominates: p.bitmap(), types: p.bitmap()}, name
	}
}

func (p *parser) readTypes() {
	const primary, attribute = 1, 2
	p.types = make([]typeInfo, p.symbolCount())
	for i := range p.types {
		p.types[i].bounds = -1
	}
	for range p.list() {
		size, id, flags, bounds := p.num(), p.id(p.num(), len(p.types)), p.num(), p.num()
		name := p.str(size)
		if bounds != 0 {
			p.id(bounds, len(p.types))
		}
		if p.err != nil {
			return
		}
		p.typeIDs[name] = id
		if flags&primary != 0 {
			p.types[id] = typeInfo{name: name, attribute: flags&attribute != 0, bounds: bounds - 1}
		}
	}
}

func (p *parser) readUsers() {
	count := p.symbolCount()
	for range p.list() {
		size, id := p.num(), p.id(p.num(), count)
		p.skip(1)
		name := p.str(size)
		u := user{id: id, roles: p.bitmap()}
		u.low, u.high = p.levelRange()
		p.level()
		p.users[name], p.userNames[id] = u, name
	}
}

func (p *parser) readBooleans() {
	p.bools = make([]boolean, p.symbolCount())
	for range p.list() {
		id := p.id(p.num(), len(p.bools))
		if b := (boolean{value: p.num() != 0, name: p.text()}); p.err == nil {
			p.bools[id] = b
		}
	}
}

func (p *parser) readLevels() {
	p.symbolCount()
	for range p.list() {
		size, alias := p.num(), p.num() != 0
		name, l := p.str(size), p.level()
		if p.sens[name] = l; !alias {
			p.sensNames[l.sens] = name
		}
	}
	count := p.symbolCount()
	for range p.list() {
		size, id, alias := p.num(), p.id(p.num(), count), p.num() != 0
		name := p.str(size)
		if p.cats[name] = id; !alias {
			p.catNames[id] = name
		}
	}
}
