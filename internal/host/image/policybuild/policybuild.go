// Package policybuild builds an image's SELinux policy from sources written
// Android's way, with the real m4, checkpolicy and secilc.
//
// The platform and the vendor are compiled apart. The vendor's rules name the
// platform's public types only through versioned attributes, which a mapping
// file on the system partition resolves, so that either partition can be
// replaced without the other.
package policybuild

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/rootfs"
)

// Layout is the form in which an image carries its policy.
type Layout string

// The layouts. The zero Layout is Precompiled.
const (
	Precompiled Layout = "precompiled" // CIL files, and their compiled form with hashes
	Split       Layout = "split"       // CIL files, compiled at each boot
	Monolithic  Layout = "monolithic"  // /sepolicy
)

// ParseLayout returns the layout of that name.
func ParseLayout(name string) (Layout, error) {
	if l := Layout(name); l == Precompiled || l == Split || l == Monolithic {
		return l, nil
	}
	return "", fmt.Errorf("no policy layout %q: use precompiled, split or monolithic", name)
}

// Source is a folder of policy sources.
type Source struct {
	Name string // what messages call the folder
	FS   fs.FS

	builtin bool
}

// Builtin returns the platform sources that seinit carries: the core, and then
// those of every part. The platform is the same whichever parts an image has, so
// that one vendor's policy suits them all.
func Builtin() (sources []Source) {
	parts, _ := fs.Glob(rootfs.FS, "parts/*/sepolicy") // these fail only for a malformed name
	for _, dir := range append([]string{"sepolicy"}, parts...) {
		sub, _ := fs.Sub(rootfs.FS, dir)
		sources = append(sources, Source{Name: "rootfs/" + dir, FS: sub, builtin: true})
	}
	return sources
}

// BuiltinFiles returns the sources of Builtin as one folder has them. Files of one name are joined.
func BuiltinFiles() (map[string][]byte, error) {
	files := map[string][]byte{}
	for _, from := range Builtin() {
		err := fs.WalkDir(from.FS, ".", func(name string, d fs.DirEntry, err error) error {
			if err != nil || d.IsDir() {
				return err
			}
			data, err := fs.ReadFile(from.FS, name)
			files[name] = append(files[name], data...)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

// Options says what to build.
type Options struct {
	// Vendor lists the sepolicy/ folders of the board and the overlays, in order.
	// One that does not exist adds nothing. What they hold joins the vendor
	// policy, but for public/, private/ and version, which extend the platform.
	// One with a core/ folder replaces the built-in platform.
	Vendor []Source
	Layout Layout
	// Release also makes a rule that breaks a protection an error. Otherwise it is a warning.
	Release bool
}

// Policy is a built policy.
type Policy struct {
	// Files holds everything that goes into the image, by device path.
	Files map[string][]byte
	// Binary is the compiled policy, whatever the layout.
	Binary []byte
	// Contexts holds the context files by base name, such as "plat_file_contexts".
	Contexts map[string][]byte
	Warnings source.Problems
}

const (
	platDir   = "/system/etc/selinux/"
	vendorDir = "/vendor/etc/selinux/"
)

// Build compiles a policy. A fault in the sources is reported with its file and line.
func Build(ctx context.Context, opts Options) (*Policy, error) {
	layout, err := ParseLayout(string(cmp.Or(opts.Layout, Precompiled)))
	if err != nil {
		return nil, err
	}
	src, err := gather(opts.Vendor)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "seinit-policy-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	b := &builder{dir: dir, src: src, release: opts.Release}
	if err := b.stage(); err != nil {
		return nil, err
	}

	var public, platform, vendor *unit
	var g sync.WaitGroup
	var errs [3]error
	g.Go(func() { public, errs[0] = b.compile(ctx, "public", publicPart) })
	g.Go(func() { platform, errs[1] = b.compile(ctx, "platform", publicPart, privatePart) })
	g.Go(func() { vendor, errs[2] = b.compile(ctx, "vendor", publicPart, vendorPart) })
	g.Wait()
	// A fault in the public part fails all three: always report the same one.
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	if err := errors.Join(clashes(platform.conf, vendor.conf), b.checkModes(platform, vendor)); err != nil {
		return nil, err
	}

	split := splitPolicy(public.cil, platform.cil, vendor.cil, src.version)
	p := &Policy{Files: map[string][]byte{}, Warnings: src.warnings}
	if p.Binary, err = b.link(ctx, split, public, platform, vendor); err != nil {
		return nil, err
	}
	linked, err := binpolicy.Parse(p.Binary)
	if err != nil {
		return nil, fmt.Errorf("secilc's output: %w", err)
	}
	breaches := b.checkProtections(linked, platform, vendor)
	if err := breaches.Err(); err != nil {
		return nil, err
	}
	p.Warnings = append(p.Warnings, breaches...)
	if p.Contexts, err = b.contexts(ctx, linked, declaredTypes(platform.cil), declaredTypes(platform.cil, vendor.cil)); err != nil {
		return nil, err
	}
	if split.older, err = b.olderMappings(ctx, public.cil, split.platform); err != nil {
		return nil, err
	}
	p.lay(layout, split, src)
	return p, nil
}

// lay puts the files where Android's init looks for them.
func (p *Policy) lay(layout Layout, split cilFiles, src *sources) {
	for name, data := range p.Contexts {
		if strings.HasPrefix(name, "vendor_") {
			p.Files[vendorDir+name] = data
		} else {
			p.Files[platDir+name] = data
		}
	}
	if layout == Monolithic {
		p.Files["/sepolicy"] = p.Binary
		return
	}
	hash := fmt.Appendf(nil, "%x\n", sha256.Sum256(slices.Concat(split.platform, split.mapping)))
	for name, text := range split.older {
		p.Files[platDir+"mapping/"+name] = text
	}
	maps.Copy(p.Files, map[string][]byte{
		platDir + "plat_sepolicy.cil":                split.platform,
		platDir + "mapping/" + src.version + ".cil":  split.mapping,
		platDir + "plat_sepolicy_and_mapping.sha256": hash,
		vendorDir + "plat_pub_versioned.cil":         split.public,
		vendorDir + "plat_sepolicy_vers.txt":         []byte(src.version + "\n"),
		vendorDir + "vendor_sepolicy.cil":            split.vendor,
	})
	if layout == Precompiled {
		p.Files[vendorDir+"precompiled_sepolicy"] = p.Binary
		p.Files[vendorDir+"precompiled_sepolicy.plat_sepolicy_and_mapping.sha256"] = hash
	}
}
