package denials

import (
	"cmp"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/advice"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// reservedWords would do as a program's name, but not as a type's.
const reservedWords = "alias all allow bool category class clone common dnl dom eng level low high module range role self sid source target type user"

var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// Symbol makes a policy identifier of a name from a log.
func Symbol(name string) string {
	s := strings.Trim(notInName.ReplaceAllString(strings.ToLower(name[:min(len(name), 64)]), "_"), "_")
	if s == "" || s[0] <= '9' {
		s = "x" + s
	}
	return s
}

// Pattern makes a file_contexts pattern that matches one path. Bytes that
// would end the field, or mean something to m4, are written in hexadecimal.
func Pattern(path string) string {
	var b strings.Builder
	for _, c := range []byte(path) {
		switch {
		case c <= ' ' || c > '~' || strings.IndexByte("`'\"#;", c) >= 0:
			fmt.Fprintf(&b, `\x%02x`, c)
		default:
			b.WriteString(regexp.QuoteMeta(string(c)))
		}
	}
	return b.String()
}

func objectContext(typ string) string { return "u:object_r:" + typ + ":s0" }

// newType names a type for an object, the same each time and unlike any other.
func (doc *doctor) newType(object, stem, suffix string) string {
	key := object + " " + suffix
	if name, ok := doc.newTypes[key]; ok {
		return name
	}
	stem = Symbol(stem)
	name := stem + suffix
	for doc.taken[name] || doc.inUse(name, suffix) {
		doc.numbered[stem+suffix]++
		name = fmt.Sprintf("%s%d%s", stem, 1+doc.numbered[stem+suffix], suffix)
	}
	doc.newTypes[key], doc.taken[name] = name, true
	return name
}

// inUse reports whether a name is unfit for a new type. One that is declared
// but labels nothing yet was presumably declared for this very purpose.
func (doc *doctor) inUse(name, suffix string) bool {
	switch {
	case isGeneric(name) || suffix != "" && doc.logged[name] || slices.Contains(anyService, name) || slices.Contains(strings.Fields(reservedWords), name):
		return true
	case doc.Policy == nil || !doc.Policy.HasType(name):
		return doc.hasAttribute(name) && doc.Policy != nil
	case suffix == "_prop" && doc.Properties != nil:
		for _, e := range doc.Properties.Entries {
			if binpolicy.TypeOf(e.Context) == name {
				return true
			}
		}
		return false
	case suffix == "_packet" || strings.HasSuffix(suffix, "service"):
		return doc.Root == nil || slices.ContainsFunc(slices.Concat(doc.contextLines(suffix[1:])...), func(word string) bool { return binpolicy.TypeOf(word) == name })
	case suffix == "" || doc.Files == nil || strings.HasPrefix(name, "sysfs_") || strings.HasPrefix(name, "proc_"):
		return true
	}
	return slices.ContainsFunc(doc.Files.Rules(), func(r label.Rule) bool { return binpolicy.TypeOf(r.Context) == name })
}

// hasAttribute assumes a recent Android's attributes if there is no policy to ask.
func (doc *doctor) hasAttribute(name string) bool {
	return doc.Policy == nil || treepolicy.HasAttribute(doc.Policy, doc.Sources, name)
}

// declare proposes a type with those of the attributes that the policy has.
func (doc *doctor) declare(g *Diagnosis, file, name string, attributes ...string) {
	if doc.Policy != nil && doc.Policy.HasType(name) {
		return
	}
	attributes = slices.DeleteFunc(slices.Clone(attributes), func(a string) bool { return !doc.hasAttribute(a) })
	g.add(file, "type "+strings.Join(append([]string{name}, attributes...), ", ")+";")
	if g.assertions != nil {
		g.assertions = g.assertions.With(name, attributes...)
	}
}

// declareFor declares the type of d's object. It takes the first of some lists
// of attributes under which no assertion forbids the access.
func (doc *doctor) declareFor(g *Diagnosis, d *Denial, file, name string, choices ...string) {
	best := slices.IndexFunc(choices, func(choice string) bool {
		return g.assertions == nil || !forbids(g.assertions.With(name, strings.Fields(choice)...), d.domain(), name, d.Class, d.Permissions...)
	})
	attributes := strings.Fields(choices[max(best, 0)])
	// An app has categories, and may write only what has the same or is exempt from them.
	if hasCategories(d.Source) && d.writes() {
		attributes = append(attributes, "mlstrustedobject")
	}
	doc.declare(g, file, name, attributes...)
}

// mayAlready reports whether the policy would allow d if its object had another type.
func (doc *doctor) mayAlready(d *Denial, typ string) bool {
	return doc.Policy != nil && !slices.ContainsFunc(d.Permissions, func(p string) bool { return !doc.Policy.Allows(d.domain(), typ, d.Class, p) })
}

func under(name string, dirs ...string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool { return strings.HasPrefix(name, dir+"/") })
}

func onVendor(name string) bool { return under(name, "/vendor", "/odm", "/system/vendor") }

// baseName is the object's own name, without its folder.
func (d *Denial) baseName() string {
	if d.Path != "" {
		return path.Base(d.Path)
	}
	return d.Name
}

// realPath is the object's path if it is one that a rule could name.
func (d *Denial) realPath() string {
	if !d.onFile() || !strings.HasPrefix(d.Path, "/") || strings.HasSuffix(d.Path, " (deleted)") {
		return ""
	}
	return path.Clean(d.Path)
}

// labelPath proposes a file_contexts line, or a sketch of one if the log has
// only the file's name.
func labelPath(g *Diagnosis, d *Denial, fullPath, tail, typ string) {
	if fullPath == "" {
		g.offerSketch(d, "file_contexts", "# PATH/"+Pattern(d.Name)+tail+" "+objectContext(typ))
		return
	}
	g.add("file_contexts", Pattern(fullPath)+tail+" "+objectContext(typ))
	g.wantLabel(d, fullPath, typ)
}

func (g *Diagnosis) wantLabel(d *Denial, fullPath, typ string) {
	l := advice.Label{Path: cmp.Or(d.realPath(), fullPath), Class: d.Class, Type: typ}
	if l.Path != fullPath && !under(l.Path, fullPath) {
		l.Path = fullPath
	}
	g.labels = append(g.labels, l)
}

// nameTransition proposes the rule by which what a domain makes under a name, in a folder of some type, gets another.
func (g *Diagnosis) nameTransition(domain, folder, class, typ, name string) {
	if !notSymbol(name) {
		g.add(domain+".te", fmt.Sprintf(`type_transition %s %s:%s %s "%s";`, domain, folder, class, typ, name))
	}
}

// A sketch is a line with a placeholder for a path that the log lacks.
type sketch struct {
	*Denial
	file, line string
}

// offerSketch keeps the best: one for a folder covers the files in it.
func (g *Diagnosis) offerSketch(d *Denial, file, line string) {
	if g.sketch == nil || d.Class == "dir" && g.sketch.Class != "dir" {
		g.sketch = &sketch{d, file, line}
	}
}

// drawSketch proposes the sketch, unless some other record has given the path.
// A type is no use without a path, so it and its rules become comments too.
func (g *Diagnosis) drawSketch() {
	s := g.sketch
	if s == nil || g.labels != nil {
		return
	}
	for _, f := range g.Fixes {
		for i, line := range f.Lines {
			f.Lines[i] = "# " + line
		}
	}
	g.wants = nil
	g.add(s.file, s.line)
	notePathUnknown(g, s.Denial)
}

func notePathUnknown(g *Diagnosis, d *Denial) {
	how := "The log of a permissive boot usually has it."
	if !notSymbol(d.inode) {
		how = fmt.Sprintf("--adb, or \"find / -inum %s\" on the device, finds it, and the log of a permissive boot usually has it.", d.inode)
	}
	g.note("The path of %s is unknown: fill in PATH, and remove each #. %s", d.object(), how)
}
