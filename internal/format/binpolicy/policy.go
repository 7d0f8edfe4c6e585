// Package binpolicy reads a compiled SELinux policy, the file that the kernel
// loads, and answers questions about it as the kernel would. Compiling drops
// neverallow assertions, so those are read from the CIL sources.
//
// A Policy is immutable and safe for concurrent use.
package binpolicy

import (
	"maps"
	"slices"
	"strings"
)

// The kinds of rule in the access vector table.
const (
	kindAllow      = 0x0001
	kindAuditAllow = 0x0002
	kindAuditDeny  = 0x0004
	kindTransition = 0x0010
	kindMember     = 0x0020
	kindChange     = 0x0040
	kindAllowX     = 0x0100
	kindAnyX       = 0x0700
	kindEnabled    = 0x8000
)

// Policy is a compiled policy.
type Policy struct {
	Version int
	MLS     bool
	// AllowUnknown says that classes and permissions which the policy does
	// not define are granted.
	AllowUnknown bool

	// Symbols are numbered from 0 here and from 1 in the file.
	types      []typeInfo
	typeIDs    map[string]int
	classes    []class
	classIDs   map[string]int
	roles      map[string]role
	users      map[string]user
	bools      []boolean
	sens       map[string]level
	cats       map[string]int
	roleNames  map[int]string
	userNames  map[int]string
	sensNames  map[int]string
	catNames   map[int]string
	permissive bitmap

	rules      map[ruleKey][]rule
	nameTrans  map[nameKey][]nameRule
	roleAllows map[[2]int]bool
	fsUse      map[string]Labelling
	genfs      map[string][]Genfs
}

type typeInfo struct {
	name      string
	attribute bool
	bounds    int    // the bounding type, or -1
	sets      bitmap // itself and its attributes
	members   bitmap // the types that it stands for
}

type class struct {
	name        string
	perms       map[string]uint32 // to the permission's bit
	constraints []constraint
	allows      []rule
	ioctls      []rule
}

type role struct {
	id               int
	dominates, types bitmap
}

type user struct {
	id        int
	roles     bitmap
	low, high level
}

type boolean struct {
	name  string
	value bool
}

type ruleKey struct{ source, target, class, kind uint16 }

type rule struct {
	ruleKey
	data   uint32
	cond   *condition // nil if the rule always holds
	branch bool       // the value of cond under which it holds
	ioctls *ioctlSet
}

type nameKey struct {
	name          string
	target, class int
}

type nameRule struct {
	sources bitmap
	result  int
}

// Labelling is how a kind of file system gets its labels.
type Labelling int

// The ways of labelling. The first three are the fs_use statements.
const (
	NoLabelling Labelling = iota
	ByXattr
	ByTransition
	ByTask
	ByGenfs
)

// Genfs is a genfscon statement.
type Genfs struct {
	Prefix  string
	Class   string // empty for every class
	Context string
}

// HasType reports whether name is a type or the alias of one.
func (p *Policy) HasType(name string) bool {
	id, ok := p.typeIDs[name]
	return ok && !p.types[id].attribute
}

// HasAttribute reports whether name is an attribute that compiling kept.
func (p *Policy) HasAttribute(name string) bool {
	id, ok := p.typeIDs[name]
	return ok && p.types[id].attribute
}

// Is reports whether typ is set, or has the attribute set.
func (p *Policy) Is(typ, set string) bool {
	t, ok1 := p.typeIDs[typ]
	s, ok2 := p.typeIDs[set]
	return ok1 && ok2 && p.types[t].sets.has(s)
}

// Types lists the types, sorted, without attributes and aliases.
func (p *Policy) Types() []string { return p.names(p.allTypes()) }

// Members lists the types that have an attribute, sorted.
func (p *Policy) Members(attribute string) []string {
	if id, ok := p.typeIDs[attribute]; ok {
		return p.names(p.types[id].members)
	}
	return nil
}

// Permissive lists the permissive domains, sorted.
func (p *Policy) Permissive() []string { return p.names(p.permissive) }

// Booleans gives each boolean with the value that it has at load.
func (p *Policy) Booleans() map[string]bool {
	out := make(map[string]bool, len(p.bools))
	for _, b := range p.bools {
		out[b.name] = b.value
	}
	return out
}

// Permissions lists the permissions of a class, sorted; nil for an unknown one.
func (p *Policy) Permissions(class string) []string {
	if id, ok := p.classIDs[class]; ok {
		return slices.Sorted(maps.Keys(p.classes[id].perms))
	}
	return nil
}

// Labelling says how the policy labels a kind of file system.
func (p *Policy) Labelling(fs string) Labelling {
	if l, ok := p.fsUse[fs]; ok {
		return l
	}
	if len(p.genfs[fs]) > 0 {
		return ByGenfs
	}
	return NoLabelling
}

// Genfs finds the genfscon statement that labels path, which is relative to
// the root of the file system. As in the kernel, the longest prefix wins, even
// if it ends inside a name.
func (p *Policy) Genfs(fs, path, class string) (best Genfs, ok bool) {
	for _, g := range p.genfs[fs] {
		if strings.HasPrefix(path, g.Prefix) && (g.Class == "" || g.Class == class) &&
			(!ok || len(g.Prefix) > len(best.Prefix)) {
			best, ok = g, true
		}
	}
	return best, ok
}

// AllGenfs lists the genfscon statements for a kind of file system.
func (p *Policy) AllGenfs(fs string) []Genfs { return slices.Clone(p.genfs[fs]) }

func (p *Policy) allTypes() (all bitmap) {
	for id, t := range p.types {
		if !t.attribute && t.name != "" {
			all.set(id)
		}
	}
	return all
}

func (p *Policy) names(set bitmap) (out []string) {
	for id := range set.all() {
		if id < len(p.types) && p.types[id].name != "" {
			out = append(out, p.types[id].name)
		}
	}
	slices.Sort(out)
	return out
}

func (c *class) permNames(mask uint32) (out []string) {
	for name, bit := range c.perms {
		if mask&bit != 0 {
			out = append(out, name)
		}
	}
	slices.Sort(out)
	return out
}
