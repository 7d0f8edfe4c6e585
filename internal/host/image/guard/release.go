package guard

import (
	"path"
	"slices"
	"syscall"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/host/protections"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const debuggable = "ro.debuggable"

// CheckRelease refuses a release image that anything would make a debug one.
// root holds the files of Root.
func (g Image) CheckRelease(root tree.Root) error {
	var problems source.Problems
	refuse := func(pos source.Pos, value string) {
		problems.Errorf(pos, "release", "%s=%s would make this release image a debug image; remove the line, since --release sets the property", debuggable, value)
	}
	// An import's name may use a property of the boot loader's, which only the device knows.
	openImport := false
	loader := propfile.Loader{Root: root, Get: func(string) string { openImport = true; return "" }}
	settings, _ := loader.Boot() // seinit check reports their faults
	settings = slices.DeleteFunc(settings, func(s propfile.Setting) bool { return s.Name != debuggable })
	files := map[string]string{} // by host path, the name that the user knows
	for name, n := range g.Root {
		if n.Type() != syscall.S_IFLNK { // a link has the host path of its target
			files[root.Path(name)] = g.Root.Origin(name)
		}
	}
	loaded := map[string]bool{}
	for _, s := range settings {
		loaded[files[s.Pos.File]] = true
	}
	for _, s := range standing(settings, loader.FirstWins()) {
		if s.Value != "0" {
			refuse(source.Pos{File: files[s.Pos.File], Line: s.Pos.Line}, s.Value)
		}
	}
	if root.Debuggable() && problems == nil { // how init decides before it has properties
		refuse(source.Pos{File: g.Root.Origin("/system/etc/prop.default")}, "1")
	}
	lines := g.Ramdisk.Properties()
	if openImport {
		lines = append(lines, slices.DeleteFunc(g.Root.Properties(), func(l propfile.Line) bool { return loaded[l.Pos.File] })...)
	}
	for _, l := range lines {
		if l.Name == debuggable && l.Value != "0" {
			refuse(l.Pos, l.Value)
		}
	}
	for _, st := range g.Root.Statements() {
		for i, w := 0, st.Words; i+2 < len(w); i++ {
			if path.Base(w[i]) == "setprop" && w[i+1] == debuggable && w[i+2] != "0" {
				refuse(st.Pos, w[i+2])
			}
		}
	}
	// A policy that an overlay brings ready-made has not been through the compiler's checks.
	for _, name := range g.Root.Paths() {
		if n := g.Root[name]; n.Origin != "" && (name == "/sepolicy" || path.Base(name) == "precompiled_sepolicy") {
			data, _ := n.Bytes()
			if policy, err := binpolicy.Parse(data); err == nil { // seinit check reports one that is damaged
				for _, breach := range protections.Breaches(policy) {
					problems.Errorf(source.Pos{File: n.Origin}, "protection", "it breaks a protection: %v", breach)
				}
			}
		}
	}
	return problems.Err()
}

// standing returns those of one property's settings that may be its final
// value. The policy decides whether a vendor's takes effect.
func standing(settings []propfile.Setting, firstWins bool) []propfile.Setting {
	if !firstWins {
		slices.Reverse(settings)
	}
	if i := slices.IndexFunc(settings, func(s propfile.Setting) bool { return !s.Vendor }); i >= 0 {
		return settings[:i+1]
	}
	return settings
}
