package ueventdrc

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	maxNesting  = 32
	maxFiles    = 4096
	maxPattern  = 4096
	maxHandlers = 1024

	mainFile    = "/system/etc/ueventd.rc"
	oldMainFile = "/ueventd.rc" // up to Android 10
)

// Load reads all the files of a tree in Android's order. Of the properties it
// asks for ro.hardware, ro.product.first_api_level and those that imports name.
// The result is never nil: it holds every line that has no error.
func Load(root tree.Root, users *ids.Table, property func(name string) string) (*Config, source.Problems) {
	l := loader{parser: parser{Config: &Config{}, users: users}, root: root, property: property, read: map[string]bool{}}
	l.mtd = l.findMTD
	first := mainFile
	if !root.Exists(first) && root.Exists(oldMainFile) {
		first = oldMainFile
	}
	imports := l.load(source.Pos{}, first, nil)
	if l.Files == nil && l.problems == nil {
		l.problems.Warnf(source.Pos{File: root.Path(first)}, "missing", "no such file, nor %s", oldMainFile)
	}
	_, hasInput := l.Subsystems["input"]
	l.Legacy = first == oldMainFile && !hasInput
	l.loadVendors(imports)
	l.addBuiltIn()
	return l.Config, l.problems
}

type loader struct {
	parser
	root     tree.Root
	property func(name string) string
	read     map[string]bool // device paths
}

// loadVendors reads the files that need no import. From Android 12 on the main
// file has imports instead, and devices that came with 13 may use only those.
func (l *loader) loadVendors(mainImports bool) {
	names := []string{"/vendor/ueventd.rc", "/odm/ueventd.rc"}
	if hardware := l.property("ro.hardware"); hardware != "" {
		names = append(names, "/ueventd."+hardware+".rc")
	}
	for _, name := range names {
		if mainImports && !l.read[name] && l.root.Exists(name) {
			if level, _ := strconv.Atoi(l.property("ro.product.first_api_level")); release.OfLevel(level).Has(release.UeventdImportsOnly) {
				l.problems.Warnf(source.Pos{File: l.root.Path(name)}, "unused",
					"not read when ro.product.first_api_level is %d: move it to /vendor/etc/ueventd.rc", level)
				continue
			}
		}
		l.load(source.Pos{}, name, nil)
	}
}

// load reads a file or the files of a folder, each followed by its imports, and
// reports whether a file had any. What is absent is a fault only when imported from.
func (l *loader) load(from source.Pos, name string, importers []string) (hasImports bool) {
	name = path.Clean("/" + name)
	switch {
	case slices.Contains(importers, name):
		l.problems.Errorf(from, "import", "import cycle: %s -> %s", strings.Join(importers, " -> "), name)
		return false
	case l.read[name]:
		return false
	case len(importers) > maxNesting:
		l.problems.Errorf(from, "import", "imports nest deeper than the limit of %d", maxNesting)
		return false
	case len(l.read) >= maxFiles:
		l.problems.Errorf(from, "import", "more than the limit of %d files", maxFiles)
		return false
	}
	file := l.root.Path(name)
	text, err := source.ReadFile(file)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		// Android's own main file imports these two whether they exist or not.
		if importers != nil && name != "/vendor/etc/ueventd.rc" && name != "/odm/etc/ueventd.rc" {
			l.problems.Warnf(from, "import", "cannot import %s: no such file", name)
		}
		return false
	case err != nil:
		if entries, notDir := os.ReadDir(file); notDir == nil {
			l.loadFolder(from, name, entries, importers)
		} else {
			l.problems.Unreadable(file, err)
		}
		return false
	}
	l.read[name], l.Files = true, append(l.Files, name)
	imports := l.parse(file, text)
	for _, line := range imports {
		if next, err := rc.Expand(line.path, l.property); err != nil {
			l.problems.Warnf(line.Pos, "import", "cannot import: %v", err)
		} else {
			l.load(line.Pos, next, append(importers, name))
		}
	}
	return len(imports) > 0
}

func (l *loader) loadFolder(from source.Pos, dir string, entries []fs.DirEntry, importers []string) {
	l.read[dir] = true
	for _, entry := range entries {
		if entry.Type().IsRegular() {
			l.load(from, dir+"/"+entry.Name(), importers)
		}
	}
}

// addBuiltIn adds what older releases had in their code, not in their files.
func (l *loader) addBuiltIn() {
	if l.FirmwareDirs == nil {
		l.FirmwareDirs = []string{"/etc/firmware/", "/odm/firmware/", "/vendor/firmware/", "/firmware/image/"}
	}
	if !l.Legacy {
		return
	}
	if l.Subsystems == nil {
		l.Subsystems = map[string]Naming{}
	}
	for name, dir := range map[string]string{
		"graphics": "graphics", "drm": "dri", "oncrpc": "oncrpc", "adsp": "adsp",
		"msm_camera": "msm_camera", "input": "input", "mtd": "mtd", "sound": "snd",
	} {
		if _, ok := l.Subsystems[name]; !ok {
			l.Subsystems[name] = Naming{From: FromDevPath, Dir: "/dev/" + dir}
		}
	}
}

// findMTD reads lines such as: mtd3: 00a00000 00020000 "boot"
func (l *loader) findMTD(name string) string {
	text, _ := l.root.ReadText("/proc/mtd") // absent without such flash
	for line := range strings.Lines(text) {
		if device, _, _ := strings.Cut(line, ":"); strings.HasSuffix(line, ` "`+name+"\"\n") {
			return strings.TrimPrefix(device, "mtd")
		}
	}
	return ""
}
