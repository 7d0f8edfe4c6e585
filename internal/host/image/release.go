package image

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/sbom"
	"github.com/seinit/seinit/internal/host/protections"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const debuggable = "ro.debuggable"

// checkRelease refuses a release image that anything would make a debug one.
// root holds the files of b.root.
func (b *builder) checkRelease(root tree.Root) error {
	if !b.Release {
		return nil
	}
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
	for name, n := range b.root {
		if n.Type() != syscall.S_IFLNK { // a link has the host path of its target
			files[root.Path(name)] = origin(name, n)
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
		refuse(source.Pos{File: origin("/system/etc/prop.default", b.root["/system/etc/prop.default"])}, "1")
	}
	inProp := func(file, text string) {
		lines, _ := propfile.Parse(file, text)
		for _, l := range lines {
			if l.Name == debuggable && l.Value != "0" {
				refuse(l.Pos, l.Value)
			}
		}
	}
	eachText(b.ramdisk, ".prop", inProp)
	eachText(b.root, ".prop", func(file, text string) {
		if openImport && !loaded[file] {
			inProp(file, text)
		}
	})
	for file, st := range rcStatements(b.root) {
		for i, w := 0, st.Words; i+2 < len(w); i++ {
			if path.Base(w[i]) == "setprop" && w[i+1] == debuggable && w[i+2] != "0" {
				refuse(source.Pos{File: file, Line: st.Line}, w[i+2])
			}
		}
	}
	// A policy that an overlay brings ready-made has not been through the compiler's checks.
	for _, name := range b.root.Paths() {
		if n := b.root[name]; n.Origin != "" && (name == "/sepolicy" || path.Base(name) == "precompiled_sepolicy") {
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

func origin(name string, n *fstree.Node) string {
	if n != nil && n.Origin != "" {
		return n.Origin
	}
	return name
}

// rcStatements yields the statements of a tree's rc files, each with the file that the user knows.
func rcStatements(t fstree.Tree) iter.Seq2[string, rc.Statement] {
	return func(yield func(string, rc.Statement) bool) {
		more := true
		eachText(t, ".rc", func(file, text string) {
			for st := range rc.Statements(text) {
				more = more && yield(file, st)
			}
		})
	}
}

// eachText visits the text files whose names end in suffix.
func eachText(t fstree.Tree, suffix string, visit func(file, text string)) {
	for _, name := range slices.Sorted(maps.Keys(t)) {
		n := t[name]
		// Init reads every file in these folders, whatever its name.
		named := strings.HasSuffix(name, suffix) || suffix == ".rc" && strings.HasSuffix(path.Dir(name), "/etc/init")
		if !named || n.Type() != syscall.S_IFREG {
			continue
		}
		data, _ := n.Bytes() // what cannot be read here, init cannot read either
		if text, err := source.Decode(name, data); err == nil {
			visit(origin(name, n), text)
		}
	}
}

// writeBillOfMaterials does so for a release image.
func (b *builder) writeBillOfMaterials(dir string) error {
	if !b.Release {
		return nil
	}
	files := maps.Clone(b.root)
	for prefix, t := range map[string]fstree.Tree{"ramdisk:": b.ramdisk, "disk:": b.extras} {
		for name, n := range t {
			files[prefix+name] = n
		}
	}
	guest, err := GuestDir(b.LibDir, b.board.Arch)
	if err != nil {
		return err
	}
	return sbom.Write(dir, sbom.Image{
		Name: cmp.Or(b.Name(), b.board.Name), Version: fmt.Sprint(b.ImageVersion()), Files: files, Packages: b.packages, Kernel: b.kernel.Image, GuestDir: guest, Warn: b.warn,
	})
}
