package rc

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// Limits, far above real use. Past one, the statement or import is refused.
const (
	MaxWords       = 4096
	MaxImportDepth = 64
	MaxServices    = 20000 // definitions, those that override included
	MaxDescriptors = 1024  // sockets and files of one service
	MaxFiles       = 20000
	MaxTotalSize   = 32 << 20
	maxProblems    = 10000
	maxMessage     = 2000
)

// Settings is what a Loader needs to know of the system.
type Settings struct {
	Root     tree.Root
	Profile  release.Profile
	IDs      *ids.Table
	Property func(name string) string
	// VendorMayRead, if there is a policy, reports whether vendor_init may read a property.
	VendorMayRead func(name string) bool
}

// Import is an import statement, its path expanded.
type Import struct {
	source.Pos
	Path string
}

// Loader reads rc files and gathers what they define, in Android's order.
// Positions name files as Root.Path does.
type Loader struct {
	Settings
	Actions  []*Action
	Services []*Service
	Problems source.Problems
	Files    []string // those read, in order

	byName      map[string]*Service
	byInterface map[string]*Service
	isOption    func(name string) bool // a field, as the option table refers back to the parser
	open        []string               // the chain of imports being read
	late        []string               // folders that were missing at boot
	reported    []string               // unsupported options
	apexes      []string               // those whose files have been read
	apex        *apexRights            // nil unless one is being read
	size        int
	definitions int

	keeper
	statementRoom []string
	conditionRoom []Condition
	script        []byte // of the section that is being read
}

// NewLoader returns a Loader that has read nothing yet.
func NewLoader(s Settings) *Loader {
	return &Loader{
		Settings:    s,
		byName:      map[string]*Service{},
		byInterface: map[string]*Service{},
		isOption:    func(name string) bool { return findOption(name) != nil },
	}
}

// MainFile returns the device path of the file that init starts from.
func MainFile(root tree.Root) string {
	const current, legacy = "/system/etc/init/hw/init.rc", "/init.rc"
	if !root.Exists(current) && root.Exists(legacy) {
		return legacy
	}
	return current
}

// LoadBoot reads what init reads at boot: the main file and each partition's
// etc/init, or only the file that ro.boot.init_rc names.
func (l *Loader) LoadBoot() {
	if name := l.Property("ro.boot.init_rc"); name != "" {
		l.Load(name)
		return
	}
	l.Load(MainFile(l.Root))
	l.late = bootFolders(l.Profile)
	l.LoadLate()
}

// LoadLate reads the partitions' folders that have appeared since the last call.
func (l *Loader) LoadLate() {
	l.late = slices.DeleteFunc(l.late, func(dir string) bool {
		found := l.Root.Exists(dir)
		if found {
			l.Load(dir)
		}
		return found
	})
}

// Load reads the file at a device path, or each file in a folder, with imports.
func (l *Loader) Load(name string) {
	l.load(Import{source.Pos{File: l.Root.Path(name)}, name})
}

func (l *Loader) load(imp Import) {
	name := path.Join("/", imp.Path)
	info, err := os.Stat(l.Root.Path(name))
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR):
		l.warn(imp.Pos, "missing-import", "cannot import %s: there is no such file", name)
	case err != nil:
		l.report(imp.Pos, Fault{"unreadable", err})
	case !info.IsDir():
		l.loadFile(imp.Pos, name, info)
	default:
		entries, err := l.Root.ReadDir(name)
		if err != nil {
			l.report(imp.Pos, Fault{"unreadable", err})
		}
		for _, e := range entries {
			if e.Type().IsRegular() {
				l.load(Import{imp.Pos, path.Join(name, e.Name())})
			}
		}
	}
}

func (l *Loader) loadFile(from source.Pos, name string, info fs.FileInfo) {
	file := l.Root.Path(name)
	switch {
	case slices.Contains(l.open, name):
		l.report(from, faultf("import-cycle", "import cycle, not followed: %s -> %s", strings.Join(l.open, " -> "), name))
		return
	case len(l.open) >= MaxImportDepth:
		l.report(from, faultf("limit", "imports are nested more than %d deep", MaxImportDepth))
		return
	case len(l.Files) >= MaxFiles || l.size > MaxTotalSize:
		l.report(from, faultf("limit", "%s is not read: the limit is %d files and %d MiB", name, MaxFiles, MaxTotalSize>>20))
		return
	case l.Profile.Has(release.LinkedRCRefused) && l.isLink(name):
		l.report(from, faultf("insecure", "%s is not read: it is a symlink, which Android's init does not follow", name))
		return
	case l.Root == tree.Device() && info.Mode()&0o022 != 0:
		l.report(source.Pos{File: file}, faultf("insecure", "not read, as others than its owner may write it: chmod go-w"))
		return
	}
	text, err := source.ReadFile(file)
	if err != nil {
		l.Problems.Unreadable(file, err)
		return
	}
	l.Files = append(l.Files, file)
	l.size += len(text)
	l.open = append(l.open, name)
	// A file's own sections come before those of all its imports.
	for _, imp := range l.Parse(file, text, l.IsVendor(name)) {
		l.load(imp)
	}
	l.open = l.open[:len(l.open)-1]
}

func (l *Loader) isLink(name string) bool {
	_, is := l.Root.Readlink(name)
	return is
}

// IsVendor reports whether the commands in the file at a device path run with
// vendor_init's rights.
func (l *Loader) IsVendor(name string) bool {
	if l.apex != nil {
		return l.apex.vendor
	}
	return !l.Profile.Has(release.UnconfinedVendorRC) && (strings.HasPrefix(name, "/vendor/") || strings.HasPrefix(name, "/odm/"))
}

// Parse reads decoded text, and returns its imports without following them.
func (l *Loader) Parse(file, text string, vendor bool) []Import {
	p := parser{Loader: l, vendor: vendor}
	p.parse(file, text)
	return p.imports
}

func (l *Loader) warn(pos source.Pos, rule, format string, args ...any) {
	if len(l.Problems) < maxProblems {
		l.Problems.Warnf(pos, rule, format, args...)
	}
}

func (l *Loader) report(pos source.Pos, err error) {
	if err == nil || len(l.Problems) > maxProblems {
		return
	}
	if len(l.Problems) == maxProblems {
		err = faultf("limit", "more than %d faults; the rest are not reported", maxProblems)
	}
	l.Problems = append(l.Problems, ProblemAt(pos, err))
}

// ProblemAt gives an error in a statement its place, rule and severity.
func ProblemAt(pos source.Pos, err error) source.Problem {
	p := source.Problem{Pos: pos, Severity: source.Error, Rule: "argument", Message: err.Error()}
	if m := p.Message; len(m) > maxMessage { // it quotes a word, which may be as long as a file
		p.Message = strings.ToValidUTF8(m[:maxMessage/2]+"..."+m[len(m)-maxMessage/2:], "")
	}
	if fault, ok := errors.AsType[Fault](err); ok {
		p.Rule = fault.Rule
	} else if _, ok := errors.AsType[UnsetError](err); ok {
		// Only the running device knows whether the property is set.
		p.Severity, p.Rule = source.Warning, "unset-property"
	}
	return p
}
