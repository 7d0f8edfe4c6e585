package binpolicy

import (
	"maps"
	"slices"
)

// With returns the sources and one more CIL file, and leaves s as it is.
func (s *Sources) With(name, text string) (*Sources, error) {
	t := &Sources{
		sets: maps.Clone(s.sets), permissive: maps.Clone(s.permissive),
		assertions: slices.Clip(s.assertions), allows: slices.Clip(s.allows), nested: slices.Clip(s.nested),
	}
	for name, exprs := range t.sets {
		t.sets[name] = slices.Clip(exprs)
	}
	return t, t.Add(name, text)
}

// AllGenfs lists the genfscon statements for a kind of file system.
func (p *Policy) AllGenfs(fs string) []Genfs { return slices.Clone(p.genfs[fs]) }
