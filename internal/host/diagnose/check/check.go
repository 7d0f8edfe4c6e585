// Package check finds, on the host, the faults of an Android tree that would
// otherwise show only on the device. It reads the tree with the device's own
// parsers, and asks the policy that the tree would boot with.
//
// An error is something that is certain to fail. What depends on the hardware,
// or on files that the tree may merely lack, is at most a warning.
package check

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/litter"
	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const maxFindings = 10000

// Options says what a tree cannot.
type Options struct {
	// Properties are those that the boot loader gives, such as ro.hardware.
	Properties map[string]string
	// Strict keeps as errors what a shipped device's own init survives.
	Strict bool
}

// Report is the outcome of a check.
type Report struct {
	// Findings are sorted by file and line.
	Findings source.Problems
	// Notes say which checks could not be made, and what was assumed.
	Notes []string
	// Unfolded has Groups and Print give each finding by itself.
	Unfolded bool

	firmware bool
}

// Count returns the number of findings of a severity.
func (r *Report) Count(severity source.Severity) (n int) {
	for _, f := range r.Findings {
		if f.Severity == severity {
			n++
		}
	}
	return n
}

// Print writes the findings as a compiler would, one to a line.
func (r *Report) Print(w io.Writer) error {
	var b strings.Builder
	for _, f := range r.Groups() {
		b.WriteString(OneLine(fmt.Sprintf("%s: %s: %s [%s]", f.Pos, f.Severity, f.Message, f.Rule)) + "\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// OneLine escapes whatever in text could move the cursor or forge a line.
func OneLine(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// checker holds what is known of one tree. Each of policy, files and
// properties is nil if the tree does not have it.
type checker struct {
	source.Problems
	notes []string
	// absent has, by what they would show, the things that could not be looked at.
	absent map[string][]string

	root       tree.Root
	alone      bool // there is one file and no tree, so root must not be looked at
	overlay    bool // the tree is an overlay with the stock files, and lacks the rest of its image
	strict     bool
	ids        *ids.Table
	policy     *binpolicy.Policy
	sources    *binpolicy.Sources
	files      *label.Contexts
	properties *contexts.Set
	values     map[string]string // the properties at boot
	propFiles  propfile.Loader
	fstabs     []string           // device paths that the rc files name
	searches   int                // for the right spelling of a name
	remedies   map[string]*remedy // by text
	advised    []*remedy
	objects    map[string]*object // by device path
	constants  map[string][]byte  // the read-only data of programs
	listing    []string           // for imageFiles
	manifest   map[string]bool    // for leftOut
}

// Tree checks a whole tree. It fails only if ctx ends.
func Tree(ctx context.Context, root tree.Root, opts Options) (*Report, error) {
	return newChecker(root, opts).tree(ctx)
}

func (c *checker) tree(ctx context.Context) (*Report, error) {
	policy := make(chan *treepolicy.Tree, 1)
	go func() { policy <- treepolicy.Load(ctx, c.root) }()
	c.loadContexts()
	c.unreachableFileRules()
	loaded := <-policy
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c.checkPolicy(loaded)
	c.checkContexts()
	c.checkPropFiles()
	c.idleFileRules()
	c.idleGenfs(loaded)
	c.checkInitLabel()
	c.checkInit()
	c.checkUeventd()
	c.checkFstabs()
	c.tryAdvice(ctx, loaded)
	if c.isFirmware() && !c.strict {
		c.soften()
	}
	if c.initProgram() == "" { // it may be an overlay, whose litter no image gets
		c.Problems = slices.DeleteFunc(c.Problems, func(p source.Problem) bool { return litter.Is(filepath.Base(p.File)) })
	}
	return c.report(), ctx.Err()
}

func newChecker(root tree.Root, opts Options) *checker {
	c := &checker{
		root: root, strict: opts.Strict, values: map[string]string{}, absent: map[string][]string{},
		remedies: map[string]*remedy{}, objects: map[string]*object{}, constants: map[string][]byte{},
	}
	maps.Copy(c.values, opts.Properties)
	return c
}

func (c *checker) add(problems source.Problems) { c.Problems = append(c.Problems, problems...) }

func (c *checker) note(format string, args ...any) {
	c.notes = append(c.notes, fmt.Sprintf(format, args...))
}

func (c *checker) pos(name string) source.Pos { return source.Pos{File: c.root.Path(name)} }

func (c *checker) report() *Report {
	for _, what := range slices.Sorted(maps.Keys(c.absent)) {
		names := slices.Compact(slices.Sorted(slices.Values(c.absent[what])))
		c.note("not checked: %s (%s)", what, some(names))
	}
	r := &Report{Findings: c.Problems, Notes: c.notes, firmware: c.isFirmware()}
	r.sort()
	return r
}

func (r *Report) sort() {
	slices.SortFunc(r.Findings, func(a, b source.Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	})
	// A file that is imported twice has each of its faults twice.
	r.Findings = slices.Compact(r.Findings)
}

// some lists the first few of names.
func some(names []string) string {
	const shown = 3
	if len(names) <= shown {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
}

// list returns the device paths of the plain files in some folders whose names pass a test.
func (c *checker) list(keep func(name string) bool, dirs ...string) (names []string) {
	for _, dir := range dirs {
		entries, _ := c.root.ReadDir(dir) // most trees lack some of the folders
		for _, e := range entries {
			name := strings.TrimSuffix(dir, "/") + "/" + e.Name()
			if _, isLink := c.root.Readlink(name); e.Type().IsRegular() && keep(e.Name()) && !isLink {
				names = append(names, name)
			}
		}
	}
	return names
}

// read returns the text of a file on the host, or reports why it has none.
func (c *checker) read(file string) string {
	text, err := source.ReadFile(file)
	if err != nil {
		c.Unreadable(file, err)
	}
	return text
}
