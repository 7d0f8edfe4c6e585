package denials

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/internal/host/diagnose/advice"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// Kind is a stable name for a cause.
type Kind string

// The kinds of cause.
const (
	KernelDomain   Kind = "kernel-domain"
	Unlabelled     Kind = "unlabelled"
	UnknownContext Kind = "unknown-context"
	PolicyLoad     Kind = "policy-load"
	Undefined      Kind = "undefined-permission"
	NeedsDomain    Kind = "needs-domain"
	Mislabelled    Kind = "mislabelled-program"
	WrongLabel     Kind = "wrong-label"
	NeedsLabel     Kind = "needs-label"
	PropertyAccess Kind = "property"
	Boolean        Kind = "boolean"
	MLS            Kind = "mls"
	Constraint     Kind = "constraint"
	Neverallow     Kind = "neverallow"
	Packet         Kind = "packet"
	MissingRule    Kind = "missing-rule"
	Dangerous      Kind = "dangerous"
	AlreadyAllowed Kind = "already-allowed"
	OtherPolicy    Kind = "other-policy"
	CutLine        Kind = "cut-line"
)

// Diagnosis is one cause, with the denials that it explains.
type Diagnosis struct {
	Kind  Kind   `json:"kind"`
	Cause string `json:"cause"`
	Fixes []Fix  `json:"fixes"`
	// Warnings are about what was left out of Fixes: grants that are dangerous
	// or that an assertion forbids.
	Warnings []string  `json:"warnings"`
	Notes    []string  `json:"notes"`
	Denials  []*Denial `json:"denials"`
	// Failures are the lines that show the cause without being denials.
	Failures []*Failure `json:"failures,omitempty"`

	grants []*grant
	// wants and labels are what Fixes must bring about.
	wants  []advice.Want
	labels []advice.Label
	sketch *sketch
	// forbidden and dangerous say why something was left out of Fixes.
	forbidden, dangerous bool
	said                 map[[2]string]bool // the lines of Fixes by file, and the notes and warnings
	// assertions know the types that Fixes declare. They are nil without CIL.
	assertions *binpolicy.Assertions
}

// Fix is text to add to a file of an overlay.
type Fix struct {
	File  string   `json:"file"`
	Lines []string `json:"lines"`
}

// System is what is known of the system that wrote a log. Any field may be nil.
type System struct {
	Policy     *binpolicy.Policy
	Sources    *binpolicy.Sources
	Files      *label.Contexts
	Properties *contexts.Set
	// Root holds the programs and rc files, which know paths that a log lacks.
	Root *tree.Root
	// Sides has the types that only one side of a split policy can name.
	Sides map[string]treepolicy.Side
	// Try applies proposals to a copy of the policy.
	Try func([]*advice.Proposal) error
	// Locate asks the running device where some files lie.
	Locate func([]Node) map[Node][]string
	// Build is the kind of image.
	Build Build
}

// doctor holds the state of one Diagnose.
type doctor struct {
	System
	log        *Log
	assertions *binpolicy.Assertions
	found      []*Diagnosis
	byKey      map[string]*Diagnosis
	newTypes   map[string]string     // by the object that each is for
	taken      map[string]bool       // the values of newTypes
	logged     map[string]bool       // the types of the log's objects
	numbered   map[string]int        // how many names have been tried, by the first
	creators   map[[3]string]*Denial // by target, class and name
	owned      map[[2]string]bool    // the pairs of a domain and the type of its own data
	data       *dataPlan
	networked  map[string]bool     // the domains that use IP sockets
	siblings   map[string]int      // by folder, how many of its kernel files were denied
	users      map[string][]string // by folder, type or prefix of properties, the domains that were denied something in it
	climbers   map[string]string   // by domain, the all-powerful one that it tries to enter
	runs       []*Denial           // of programs that init ran in its own domain
	sessions   map[*Denial]bool    // those of logins
	places     *places
	stuck      *Denial // shows that PID 1 never left the kernel's domain
}

// Diagnose groups the denials of a log by cause. Faults of labelling come
// first, since mending them changes the other denials.
func Diagnose(log *Log, system System) []*Diagnosis {
	doc := &doctor{
		System: system, log: log, byKey: map[string]*Diagnosis{}, newTypes: map[string]string{}, taken: map[string]bool{},
		numbered: map[string]int{}, owned: map[[2]string]bool{},
	}
	if system.Policy != nil && system.Sources != nil {
		doc.assertions = system.Sources.Assertions(system.Policy)
	}
	if doc.Policy == nil && slices.ContainsFunc(log.Denials, func(d *Denial) bool { return d.targetType() == packageProgram }) || doc.isOwnPolicy() {
		doc.sessions = doc.findSessions()
	}
	doc.findPaths()
	doc.findUsers()
	doc.stuck = stuckInKernel(log.Denials)
	doc.runs = slices.DeleteFunc(slices.Clone(log.Denials), func(d *Denial) bool { return !runsInInit(d) })
	// Each of these either explains a denial or passes it on.
	causes := []func(*Denial) bool{
		doc.kernelDomain, doc.unlabelled, doc.undefined, doc.setsUnknownLabel, doc.otherPolicy, doc.alreadyAllowed, doc.wayIntoInit, doc.login, doc.wrongLabel,
		doc.needsDomain, doc.runsAsInit, doc.mislabelledProgram, doc.packageHelper, doc.refusedDespiteRule, doc.needsLabel,
		doc.sharedNode, doc.othersData, doc.temporaryFile, doc.property, doc.namedSocket, doc.multipathSocket, doc.packet, doc.network, doc.missingRule,
	}
	for _, d := range log.Denials {
		for _, explains := range causes {
			if explains(d) {
				break
			}
		}
	}
	for _, f := range log.Failures {
		f.explain(doc, f)
	}
	for _, g := range doc.found {
		doc.settle(g)
	}
	doc.mergePropertySockets()
	doc.tryAll()
	for _, g := range doc.found {
		g.conclude()
	}
	doc.confineShellRules()
	order := []Kind{
		PolicyLoad, KernelDomain, Unlabelled, UnknownContext, NeedsDomain, Mislabelled, WrongLabel, NeedsLabel, PropertyAccess,
		Boolean, MLS, Constraint, Neverallow, Packet, Undefined, MissingRule, Dangerous, AlreadyAllowed, OtherPolicy,
	}
	slices.SortStableFunc(doc.found, func(a, b *Diagnosis) int {
		return cmp.Compare(slices.Index(order, a.Kind), slices.Index(order, b.Kind))
	})
	doc.cutLines()
	return doc.found
}

// findUsers notes who shares what. The keys are folders, types, and prefixes of properties after "set ".
func (doc *doctor) findUsers() {
	doc.users, doc.logged = map[string][]string{}, map[string]bool{}
	for _, d := range doc.log.Denials {
		doc.logged[d.targetType()] = true
		var keys []string
		if d.Class == "property_service" {
			keys = append(keys, "set "+propertyEntry(d.Name))
		} else if d.onFile() && !keepsData(d.domain()) {
			keys = append(keys, d.targetType())
		}
		for dir := d.realPath(); len(dir) > 1 && isGeneric(d.targetType()); dir = path.Dir(dir) {
			keys = append(keys, dir, "kind "+withoutNumber(path.Base(dir)))
		}
		for _, key := range keys {
			if len(doc.users[key]) < 2 { // more say no more
				doc.users[key] = appendNew(doc.users[key], d.domain())
			}
		}
	}
}

func (doc *doctor) isShared(key string) bool { return len(doc.users[key]) > 1 }

// group adds d, if it is not nil, to the diagnosis for a subject, and reports whether that is new.
func (doc *doctor) group(d *Denial, kind Kind, subject, format string, args ...any) (g *Diagnosis, fresh bool) {
	key := string(kind) + " " + subject
	if g = doc.byKey[key]; g == nil {
		g, fresh = newDiagnosis(kind, fmt.Sprintf(format, args...)), true
		g.assertions = doc.assertions
		doc.byKey[key], doc.found = g, append(doc.found, g)
	}
	if d != nil {
		g.Denials = append(g.Denials, d)
	}
	return g, fresh
}

func newDiagnosis(kind Kind, cause string) *Diagnosis {
	return &Diagnosis{Kind: kind, Cause: cause, Fixes: []Fix{}, Warnings: []string{}, Notes: []string{}, Denials: []*Denial{}, said: map[[2]string]bool{}}
}

func (doc *doctor) cutLines() {
	if len(doc.log.Cut) == 0 {
		return
	}
	var places []string
	for _, pos := range doc.log.Cut[:min(len(doc.log.Cut), 10)] {
		places = append(places, pos.String())
	}
	g := newDiagnosis(CutLine, fmt.Sprintf("%s too damaged to diagnose.", plural(len(doc.log.Cut), "record is", "records are")))
	g.note("See %s. /data/misc/audit/audit.log and dmesg keep whole lines.", strings.Join(places, ", "))
	doc.found = append(doc.found, g)
}

func plural(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

func appendNew(list []string, items ...string) []string {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

// once appends the lines that have not yet been said in a place.
func (g *Diagnosis) once(place string, list *[]string, lines ...string) {
	for _, line := range lines {
		if key := [2]string{place, line}; !g.said[key] {
			g.said[key], *list = true, append(*list, line)
		}
	}
}

func (g *Diagnosis) note(format string, args ...any) {
	g.once("notes", &g.Notes, fmt.Sprintf(format, args...))
}

func (g *Diagnosis) warn(format string, args ...any) {
	g.once("warnings", &g.Warnings, fmt.Sprintf(format, args...))
}

// add proposes lines for a file in the overlay's policy folder.
func (g *Diagnosis) add(file string, lines ...string) {
	file = PolicyDir + "/" + file
	i := slices.IndexFunc(g.Fixes, func(f Fix) bool { return f.File == file })
	if i < 0 {
		i, g.Fixes = len(g.Fixes), append(g.Fixes, Fix{File: file})
	}
	g.once(file, &g.Fixes[i].Lines, lines...)
}
