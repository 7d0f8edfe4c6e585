// Package sbom writes an image's bill of materials in CycloneDX, and gathers the licence texts of what it lists.
package sbom

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"debug/buildinfo"
	"errors"
	"fmt"
	"go/build"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	cdx "github.com/CycloneDX/cyclonedx-go"
	"golang.org/x/mod/module"

	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// The names in a build's folder.
const ListFile, TextsFolder = "sbom.cdx.json", "licenses"

// commonTexts is where Debian keeps the licences that its copyright files only name.
const commonTexts = "/usr/share/common-licenses/"

// An Image is what a bill is made from.
type Image struct {
	Name, Version string
	// Files are all that the disk holds, by paths that tell them apart.
	Files    fstree.Tree
	Packages *debian.Set
	// Kernel is the host path of the kernel.
	Kernel string
	// GuestDir is the folder of seinit's own programs, which has their modules' licences too.
	GuestDir string
	// Warn hears of each text that cannot be found.
	Warn func(format string, args ...any)
}

type bill struct {
	Image
	components map[string]cdx.Component
	texts      map[string][]byte
}

// Write writes both into dir.
func Write(dir string, img Image) error {
	b := &bill{img, map[string]cdx.Component{}, map[string][]byte{}}
	b.addPackageOf(img.Kernel)
	for _, name := range img.Packages.Whole { // even one that has only links
		b.addPackageOf(img.Packages.Dir(name) + "/")
	}
	for _, name := range img.Files.Paths() {
		if err := b.addFile(name, img.Files[name]); err != nil {
			return err
		}
	}
	var components []cdx.Component
	for _, ref := range slices.Sorted(maps.Keys(b.components)) {
		components = append(components, b.components[ref])
	}
	list := cdx.NewBOM()
	list.Metadata = &cdx.Metadata{Component: &cdx.Component{Type: cdx.ComponentTypeFirmware, Name: img.Name, Version: img.Version}}
	list.Components = &components
	var out bytes.Buffer
	if err := cdx.NewBOMEncoder(&out, cdx.BOMFileFormatJSON).SetPretty(true).SetEscapeHTML(false).EncodeVersion(list, cdx.SpecVersion1_5); err != nil {
		return err
	}
	err := errors.Join(os.WriteFile(filepath.Join(dir, ListFile), out.Bytes(), 0o644), os.MkdirAll(filepath.Join(dir, TextsFolder), 0o755))
	for name, text := range b.texts {
		file := filepath.Join(dir, TextsFolder, name)
		err = errors.Join(err, os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, text, 0o644))
	}
	return err
}

// addFile lists the package that a file is from or, for any other program, the file and its Go modules.
func (b *bill) addFile(name string, n *fstree.Node) error {
	if b.addPackageOf(n.Source) || n.Type() != syscall.S_IFREG || n.Mode&0o111 == 0 && !strings.Contains(name, ".so") {
		return nil
	}
	data, err := n.Bytes()
	if err != nil {
		return err
	}
	b.components[name] = cdx.Component{
		BOMRef: name, Type: cdx.ComponentTypeFile, Name: name,
		Hashes: &[]cdx.Hash{{Algorithm: cdx.HashAlgoSHA256, Value: fmt.Sprintf("%x", sha256.Sum256(data))}},
	}
	info, err := buildinfo.Read(bytes.NewReader(data))
	if err != nil {
		return nil // it is not Go's
	}
	release, _, _ := strings.Cut(strings.Fields(info.GoVersion)[0], "-X:") // what follows is the build's experiments
	b.addModule(name, "stdlib", release)
	b.addModule(name, info.Main.Path, info.Main.Version)
	for _, m := range info.Deps {
		b.addModule(name, m.Path, cmp.Or(m.Replace, m).Version)
	}
	return nil
}

var commonName = regexp.MustCompile(commonTexts + `([A-Za-z0-9.-]*[A-Za-z0-9])`)

func (b *bill) addPackageOf(file string) bool {
	p, ok := b.Packages.Owner(file)
	ref := fmt.Sprintf("pkg:deb/debian/%s@%s?arch=%s", p.Name, url.QueryEscape(p.Version), b.Packages.Arch)
	if _, known := b.components[ref]; known || !ok {
		return ok
	}
	b.components[ref] = cdx.Component{
		BOMRef: ref, PackageURL: ref, Type: cdx.ComponentTypeLibrary, Name: p.Name, Version: p.Version,
		Hashes: &[]cdx.Hash{{Algorithm: cdx.HashAlgoSHA256, Value: p.SHA256}},
	}
	text, err := b.Packages.Copyright(p.Name)
	if err != nil {
		b.Warn("no licence text for %s: %v", p.Name, err)
		return true
	}
	b.texts["debian/"+p.Name+"/copyright"] = text
	for _, match := range commonName.FindAllSubmatch(text, -1) {
		if common, err := os.ReadFile(string(match[0])); err == nil {
			b.texts["debian/common-licenses/"+string(match[1])] = common
		} else {
			b.Warn("the licence of %s refers to %s, which this host lacks", p.Name, match[0])
		}
	}
	return true
}

var licenceName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice|patents)`)

func (b *bill) addModule(program, path, version string) {
	if version == "(devel)" {
		version = ""
	}
	ref := strings.TrimSuffix("pkg:golang/"+path+"@"+url.QueryEscape(version), "@")
	if _, known := b.components[ref]; known || !filepath.IsLocal(path) {
		return
	}
	b.components[ref] = cdx.Component{BOMRef: ref, PackageURL: ref, Type: cdx.ComponentTypeLibrary, Name: path, Version: version}
	escaped, _ := module.EscapePath(path) // a name that Go would not fetch is not in its cache
	modules := cmp.Or(os.Getenv("GOMODCACHE"), filepath.Join(build.Default.GOPATH, "pkg/mod"))
	for _, dir := range []string{filepath.Join(modules, escaped+"@"+version), filepath.Join(b.GuestDir, "..", TextsFolder, path)} {
		entries, _ := os.ReadDir(dir)
		found := false
		for _, e := range entries {
			if !licenceName.MatchString(e.Name()) {
				continue
			}
			if text, err := os.ReadFile(filepath.Join(dir, e.Name())); err == nil {
				b.texts[filepath.Join("go", path, e.Name())], found = text, true
			}
		}
		if found {
			return
		}
	}
	if version != "" { // else it is the user's own
		b.Warn("no licence text for the Go module %s %s in %s: `go mod download` would fetch it", path, version, program)
	}
}
