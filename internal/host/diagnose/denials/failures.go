package denials

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/pkg/source"
)

// A Failure is a line that shows SELinux to be at fault, and is not a denial.
type Failure struct {
	Text string `json:"text"`
	File string `json:"file"`
	Line int    `json:"line"`

	parts   []string // what the groups of its pattern matched
	explain func(*doctor, *Failure)
}

func (f *Failure) String() string { return printable.Quote(f.Text) }

const (
	notDefined     = " not defined in policy"
	invalidContext = "%s is not a valid context in the device's policy."
)

// failures are the messages of the kernel, of libselinux, and of Android's init and ours.
var failures = []struct {
	*regexp.Regexp
	explain func(*doctor, *Failure)
}{
	{regexp.MustCompile(`Service '?([\w.@-]+)'? (?:needs|does not have) a SELinux domain defined`), (*doctor).serviceWithoutDomain},
	{regexp.MustCompile(`File (/[^\s(]+) ?\(labeled "?([\w:,.]+)"?\) has incorrect label or no domain transition`), (*doctor).programWithoutDomain},
	{regexp.MustCompile(`(/[^\s,]+),? is labelled ([\w:,.]+), which has no domain transition from init`), (*doctor).programWithoutDomain},
	{regexp.MustCompile(`SELinux: +Context ([\w:,.-]+) is not valid`), (*doctor).unknownContext},
	{regexp.MustCompile(`op=\w+ invalid_context="?([\w:,.-]+)`), (*doctor).unknownContext},
	{regexp.MustCompile(`security_compute_sid: +invalid context ([\w:,.-]+)`), (*doctor).unknownContext},
	{regexp.MustCompile(`cannot setexeccon\('([\w:,.-]+)'\).*Invalid argument`), (*doctor).unknownContext},
	{regexp.MustCompile(`security_context(?:_str)?_to_sid ?\(([\w:,.-]+)\) failed`), (*doctor).unknownContext},
	{regexp.MustCompile(`context_to_sid\(([\w:,.-]+)\) returned \d+ for dev=\S+`), (*doctor).unknownContext},
	{regexp.MustCompile(`on dev=\S+ was found to have an invalid context=([\w:,.-]*\w)`), (*doctor).unknownContext},
	{regexp.MustCompile(`op=security_bounded_transition \w*result=denied oldcontext=([\w:,.-]+) newcontext=([\w:,.-]+)`), (*doctor).boundedTransition},
	{regexp.MustCompile(`SELinux: \(dev ([^,\s]+), type \w+\) (?:has no (?:security )?xattr|getxattr errno)`), (*doctor).noLabelsStored},
	{regexp.MustCompile(`SELinux: +Could not set context for (/\S*): +([A-Za-z -]+)`), (*doctor).cannotRelabel},
	{regexp.MustCompile(`Do not have permissions to set '([\w.@:-]+)' to .* in property file '([^']+)'.*SELinux permission check failed`), (*doctor).propertyNotSet},
	{regexp.MustCompile(`Unable to set property '([\w.@:-]+)'.*SELinux permission check failed`), (*doctor).propertyNotSet},
	{regexp.MustCompile(`Access denied finding property "([\w.@:-]+)"`), (*doctor).propertyNotRead},
	{regexp.MustCompile(`seapp_context_lookup: +No match for app with uid \d+, seinfo ([^,\s]+)`), (*doctor).appWithoutDomain},
	{regexp.MustCompile(`SELinux: +Permission (\w+) in class (\w+)` + notDefined), (*doctor).harmlessAlone},
	{regexp.MustCompile(`SELinux: +Class (\w+)` + notDefined), (*doctor).harmlessAlone},
	{regexp.MustCompile(`policydb version (\d+) does not match my version range \d+-(\d+)`), (*doctor).policyTooNew},
	{regexp.MustCompile(`Failed to resolve '?[\w.]+'? (?:in \w+ )?statement at (?:line \d+ of )?(/\S+)`), (*doctor).policyUncompiled},
	{regexp.MustCompile(`SELinux: +(?:Could not (?:load|open) (?:se)?policy|failed to load policy)|Unable to load SELinux policy`), (*doctor).policyRefused},
}

func (l *Log) addFailure(pos source.Pos, line string) {
	if !mayBeOfInterest(line) {
		return
	}
	for _, known := range failures {
		if m := known.FindStringSubmatch(line); m != nil {
			if !l.failed[m[0]] {
				l.failed[m[0]], l.Failures = true, append(l.Failures, &Failure{m[0], pos.File, pos.Line, m[1:], known.explain})
			}
			return
		}
	}
}

// mayBeOfInterest reports whether text has one of the words without which a Log takes no line.
func mayBeOfInterest(text string) bool {
	return slices.ContainsFunc([]string{"avc:", "SELinux", "audit", "context", "domain", "property", "setexeccon", "statement at", "policydb"},
		func(word string) bool { return strings.Contains(text, word) })
}

func (doc *doctor) failed(f *Failure, kind Kind, subject, format string, args ...any) *Diagnosis {
	g, _ := doc.group(nil, kind, subject, format, args...)
	g.Failures = append(g.Failures, f)
	return g
}

// harmlessAlone is for a line that matters only beside a denial, which takes it up.
func (*doctor) harmlessAlone(*Failure) {}

func (doc *doctor) serviceWithoutDomain(f *Failure) {
	run := &Denial{Source: "u:r:init:s0", Class: "file", Name: f.parts[0]}
	if program := doc.knownPlaces().programs[run.Name]; program != "" {
		run.Path = doc.Root.Resolve(program)
	} else if i := slices.IndexFunc(doc.runs, func(d *Denial) bool { return Symbol(strings.TrimSuffix(d.baseName(), ".sh")) == Symbol(run.Name) }); i >= 0 {
		run = doc.runs[i]
	}
	doc.withoutDomain(f, run)
}

func (doc *doctor) programWithoutDomain(f *Failure) {
	if validContext(f.parts[1]) {
		doc.withoutDomain(f, &Denial{Source: "u:r:init:s0", Target: f.parts[1], Class: "file", Permissions: []string{"execute_no_trans"}, Path: f.parts[0]})
	}
}

func (doc *doctor) withoutDomain(f *Failure, run *Denial) {
	var g *Diagnosis
	switch {
	case run.targetType() == "unlabeled":
		g = doc.unlabelledGroup(run)
	case run.Target != "" && doc.wrongLabel(run):
		g = doc.found[slices.IndexFunc(doc.found, func(g *Diagnosis) bool { return slices.Contains(g.Denials, run) })]
		if !slices.Contains(doc.runs, run) {
			g.Denials = g.Denials[:len(g.Denials)-1] // nothing was denied
		}
	default:
		g = doc.domainFor(run)
	}
	g.Failures = append(g.Failures, f)
}

func (doc *doctor) unknownContext(f *Failure) {
	context := f.parts[0]
	g := doc.failed(f, UnknownContext, context, invalidContext, context)
	if doc.Policy != nil {
		if _, err := doc.Policy.ParseContext(context); err != nil {
			g.note("Nor is it in the tree's: %v.", err)
		} else {
			g.note("The tree's policy has it, so the device runs another.")
			return
		}
	}
	g.note("Declare %s in a .te file (with the attribute domain, if it is for a process), or correct what names it: "+
		"a seclabel, a context file or a mount option. If it is the label of files from another system, relabel them.", cmp.Or(binpolicy.TypeOf(context), "its type"))
}

// setsUnknownLabel explains mac_admin, which the kernel asks for when a process sets a label that the policy lacks.
func (doc *doctor) setsUnknownLabel(d *Denial) bool {
	if !strings.HasPrefix(d.Class, "cap") || !d.onlyWants("mac_admin") {
		return false
	}
	// The kernel's next line has the label.
	if i := slices.IndexFunc(doc.log.Failures, func(f *Failure) bool {
		return f.File == d.File && f.Line >= d.Line && (strings.Contains(f.Text, "invalid_context=") || strings.HasSuffix(f.Text, " is not valid"))
	}); i >= 0 {
		context := doc.log.Failures[i].parts[0]
		doc.group(d, UnknownContext, context, invalidContext, context)
		return true
	}
	g, _ := doc.group(d, UnknownContext, "set by "+d.domain(), "%s sets a label that the policy does not define.", d.domain())
	g.note("Add no rule: the kernel asks for mac_admin only then. Look for a type that no .te file declares, in file_contexts, a seclabel, " +
		"a socket's label or a mount's context=; seinit check finds it. A copy that keeps the labels of another system does this too.")
	return true
}

func (doc *doctor) boundedTransition(f *Failure) {
	from, to := binpolicy.TypeOf(f.parts[0]), binpolicy.TypeOf(f.parts[1])
	g := doc.failed(f, Constraint, "bounded "+from+" "+to, "%s may not become %s through a program on a nosuid mount, with no_new_privs set, or while it has threads.", from, to)
	g.note("Move the program to a partition that is mounted without nosuid, or start it from init.")
}

func (doc *doctor) noLabelsStored(f *Failure) {
	g := doc.failed(f, Unlabelled, f.parts[0], "The file system%s cannot store labels.", on(f.parts[0]))
	g.note("Build the kernel with security labels for that kind of file system, such as CONFIG_EXT4_FS_SECURITY, or mount it with context= in the fstab.")
}

func (doc *doctor) cannotRelabel(f *Failure) {
	reason := strings.TrimSpace(f.parts[1])
	if reason == "Permission denied" && slices.ContainsFunc(doc.log.Denials, func(d *Denial) bool { return d.wants("relabelfrom", "relabelto", "associate") }) {
		return // the denial says more
	}
	g := doc.failed(f, WrongLabel, "restorecon "+reason, "restorecon could not label %s: %s.", printable.Quote(f.parts[0]), reason)
	g.note("%s", cmp.Or(map[string]string{
		"Read-only file system": "Label a read-only partition when it is built, or mount it with context= in the fstab.",
		"Invalid argument":      "file_contexts names a type that the device's policy lacks; seinit check finds it.",
		"Permission denied":     "The caller lacks relabelfrom or relabelto. Run restorecon from an rc file on /system.",
	}[reason], "Its file system stores no labels, or is mounted with context=. Label it with genfscon or that option instead."))
}

// propertyContext returns the context that the tree gives a property, or "".
func (doc *doctor) propertyContext(name string) string {
	if doc.Properties == nil || len(doc.Properties.Files) == 0 {
		return ""
	}
	context, _ := doc.Properties.Index.Lookup(name)
	return context
}

func (doc *doctor) propertyNotSet(f *Failure) {
	name := f.parts[0]
	if slices.ContainsFunc(doc.log.Denials, func(d *Denial) bool {
		return d.Class == "property_service" && strings.Contains(d.Name, strings.TrimPrefix(name, "ctl."))
	}) {
		return // the denial says more
	}
	if len(f.parts) == 1 || !onVendor(f.parts[1]) {
		g := doc.failed(f, PropertyAccess, "unset", "A process may not set a property, and the log lacks the denial.")
		g.note("It needs set_prop(DOMAIN, TYPE). \"seinit label property\" gives the type, and audit.log the denial.")
		return
	}
	set := &Denial{Source: "u:r:vendor_init:s0", Target: doc.propertyContext(name), Class: "property_service", Permissions: []string{"set"}, Name: name}
	var g *Diagnosis
	if set.Target == "" || doc.mayAlready(set, set.targetType()) {
		g, _ = doc.group(nil, PropertyAccess, "file", "The vendor's .prop files are read with the rights of vendor_init, which may not set these.")
		g.note("Begin a name of your own with vendor. or ro.vendor.; else add set_prop(vendor_init, TYPE), if no neverallow forbids it.")
	} else {
		g = doc.setProperty(set)
		g.Denials = g.Denials[:len(g.Denials)-1] // nothing was denied
	}
	g.Failures = append(g.Failures, f)
	g.note("Or move the line from %s to a .prop file on /system or /product.", printable.Quote(path.Clean(f.parts[1])))
}

func (doc *doctor) propertyNotRead(f *Failure) {
	typ := binpolicy.TypeOf(doc.propertyContext(f.parts[0]))
	for _, g := range doc.found {
		if g.Kind == PropertyAccess && len(g.Denials) > 0 && g.Denials[0].Class == "file" && (typ == "" || typ == g.Denials[0].targetType()) {
			return // the denial says more
		}
	}
	g := doc.failed(f, PropertyAccess, "unread "+typ, "A process may not read the property %s.", f.parts[0])
	g.note("If it needs the value, add get_prop(DOMAIN, %s) for its domain; the line has its PID. Many programs merely probe, and do without.", cmp.Or(typ, "TYPE"))
}

func (doc *doctor) appWithoutDomain(f *Failure) {
	g := doc.failed(f, NeedsDomain, "app "+f.parts[0], "No line of seapp_contexts gives a domain to an app with the seinfo %s.", printable.Quote(f.parts[0]))
	g.note("Add one for its user and seinfo. \"seinit label app --explain\" shows how the lines match.")
}

func (doc *doctor) policyFailed(f *Failure) *Diagnosis {
	return doc.failed(f, PolicyLoad, "", "The policy was not loaded.")
}

func (doc *doctor) policyTooNew(f *Failure) {
	doc.policyFailed(f).note("It is in format %s, and the kernel reads up to %s: compile it for that one, or use a newer kernel.", f.parts[0], f.parts[1])
}

func (doc *doctor) policyUncompiled(f *Failure) {
	doc.policyFailed(f).note("%s names what no other CIL file declares. The system and vendor partitions are probably of different builds.", printable.Quote(f.parts[0]))
}

func (doc *doctor) policyRefused(f *Failure) {
	doc.policyFailed(f).note("Run seinit check on the tree. If that finds nothing, look at the kernel's lines just before this one.")
}
