package propfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// MaxImports is the most files that one file may import.
const MaxImports = 1000

const systemFile = "/system/build.prop"

// A Setting is an assignment that loading a file makes.
type Setting struct {
	Pos         source.Pos
	Name, Value string
	// Vendor says that it takes effect only if vendor_init may set the property.
	Vendor bool
}

// A Loader reads the .prop files of a tree.
type Loader struct {
	Root tree.Root
	// Debug adds the debug ramdisk's file.
	Debug bool
	// Get gives the properties that an import's name may use. It may be nil.
	Get func(name string) string

	// Profile is what the tree stated at the last call of Boot.
	Profile release.Profile
	// System says that /system/build.prop has been loaded.
	System bool

	loaded   map[string]bool
	settings []Setting
	problems source.Problems
}

// FirstWins reports whether the first setting of an ro.* property stands, as up
// to Android 9. Otherwise the last setting of any property does.
func (l *Loader) FirstWins() bool { return l.Profile.Has(release.FirstPropWins) }

// ChecksInit reports whether the policy is of an age to list what init itself may set.
func (l *Loader) ChecksInit() bool { return l.Profile.Has(release.InitsSetsChecked) }

// Boot returns the settings of each partition's files, in Android's order.
// Called again, it loads only the files that have appeared since, which is what
// load_system_props is for on a device that mounts /system from its rc files.
func (l *Loader) Boot() ([]Setting, source.Problems) {
	if l.loaded == nil {
		l.loaded = map[string]bool{}
	}
	l.Profile = release.Detect(l.Root).Stated()
	if !l.Profile.Has(release.NoDefaultProp) {
		_ = l.load("/system/etc/prop.default") || l.load("/prop.default") || l.load("/default.prop")
	}
	if l.FirstWins() {
		l.loadAll("/product/build.prop", "/odm/default.prop", "/vendor/default.prop",
			systemFile, "/system/default.prop", "/odm/build.prop", "/vendor/build.prop")
	} else {
		l.loadAll("/second_stage_resources/system/etc/ramdisk/build.prop", systemFile)
		l.loadPartition("/system_ext")
		l.loadAll("/system_dlkm/etc/build.prop", "/vendor/default.prop", "/vendor/build.prop",
			"/vendor_dlkm/etc/build.prop", "/odm_dlkm/etc/build.prop")
		l.loadPartition("/odm")
		l.loadPartition("/product")
		if l.Profile.Has(release.ProductServicesProps) {
			l.load("/product_services/build.prop")
		}
	}
	if l.loadFiltered("/factory/factory.prop", "ro.*") && l.Profile.Own() {
		lines, _ := l.read("/factory/factory.prop")
		l.add(lines, "net.hostname", false)
	}
	if l.Debug {
		l.load("/debug_ramdisk/adb_debug.prop")
	}
	l.System = l.loaded[systemFile]
	return l.take()
}

// Text returns the settings of one file that the caller has read.
func (l *Loader) Text(file, text string) ([]Setting, source.Problems) {
	lines, problems := Parse(l.Root.Path(file), text)
	l.problems = append(l.problems, problems...)
	l.add(lines, "", l.isVendor(file))
	return l.take()
}

func (l *Loader) take() ([]Setting, source.Problems) {
	settings, problems := l.settings, l.problems
	l.settings, l.problems = nil, nil
	return settings, problems
}

func (l *Loader) isVendor(file string) bool {
	return !l.Profile.Has(release.UnconfinedVendorProps) && (strings.HasPrefix(file, "/vendor") || strings.HasPrefix(file, "/odm"))
}

func (l *Loader) loadPartition(dir string) {
	if !l.load(dir + "/etc/build.prop") {
		l.loadAll(dir+"/default.prop", dir+"/build.prop")
	}
}

func (l *Loader) loadAll(files ...string) {
	for _, file := range files {
		l.load(file)
	}
}

func (l *Loader) load(file string) bool { return l.loadFiltered(file, "") }

// loadFiltered loads a file once, and reports whether it exists.
func (l *Loader) loadFiltered(file, filter string) bool {
	if l.loaded[file] {
		return true
	}
	lines, found := l.read(file)
	if found {
		l.loaded[file] = true
		l.add(lines, filter, l.isVendor(file))
	}
	return found
}

func (l *Loader) read(file string) (lines []Line, found bool) {
	text, err := l.Root.ReadText(file)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil, false
	} else if err != nil {
		l.problems.Unreadable(l.Root.Path(file), err)
		return nil, true
	}
	lines, problems := Parse(l.Root.Path(file), text)
	l.problems = append(l.problems, problems...)
	return lines, true
}

// add takes the lines of a file and of all that it imports.
func (l *Loader) add(lines []Line, filter string, vendor bool) {
	budget := MaxImports
	var walk func(lines []Line, filter string, vendor bool, open []string)
	walk = func(lines []Line, filter string, vendor bool, open []string) {
		l.settings = slices.Grow(l.settings, len(lines))
		for _, line := range lines {
			if line.Import == "" {
				if passes(line.Name, filter) {
					l.settings = append(l.settings, Setting{line.Pos, line.Name, line.Value, vendor})
				}
				continue
			}
			// Android follows no import in a filtered file, which would escape the filter.
			if filter != "" {
				continue
			}
			open := append(open, line.Pos.File)
			if file, imported := l.imported(line, open, &budget); imported != nil {
				// What a vendor file imports is the vendor's choice, wherever it lies.
				walk(imported, line.Filter, vendor || l.isVendor(file), open)
			}
		}
	}
	walk(lines, filter, vendor, nil)
}

// imported reads the file that line names. open are the files being read.
func (l *Loader) imported(line Line, open []string, budget *int) (string, []Line) {
	if *budget--; *budget < 0 {
		if *budget == -1 {
			l.problems.Errorf(line.Pos, "import", "more than %d imports; the rest are not followed", MaxImports)
		}
		return "", nil
	}
	file, err := l.expand(line.Import)
	if err != nil {
		l.problems.Warnf(line.Pos, "import", "cannot import %s: %v", line.Import, err)
		return "", nil
	}
	if slices.Contains(open, l.Root.Path(file)) {
		l.problems.Errorf(line.Pos, "import", "%s imports itself, directly or through others", file)
		return "", nil
	}
	lines, found := l.read(file)
	if !found {
		l.problems.Warnf(line.Pos, "import", "cannot import %s: no such file", file)
	}
	return file, lines
}

func passes(name, filter string) bool {
	prefix, wild := strings.CutSuffix(filter, "*")
	return filter == "" || name == filter || wild && strings.HasPrefix(name, prefix)
}

func (l *Loader) expand(text string) (string, error) {
	var out strings.Builder
	for {
		before, rest, found := strings.Cut(text, "${")
		if out.WriteString(before); !found {
			return out.String(), nil
		}
		inner, after, closed := strings.Cut(rest, "}")
		if !closed {
			return "", errors.New("a ${ is not closed")
		}
		name, value, _ := strings.Cut(inner, ":-")
		if l.Get != nil {
			value = cmp.Or(l.Get(name), value)
		}
		if value == "" {
			return "", fmt.Errorf("%s is not set", name)
		}
		out.WriteString(value)
		text = after
	}
}
