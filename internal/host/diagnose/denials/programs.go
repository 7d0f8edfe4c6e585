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
)

// packageProgram is the type of all those programs of Debian's packages that have no other.
const packageProgram = "package_exec"

func isGenericProgram(typ string) bool {
	return slices.Contains([]string{"system_file", "vendor_file", "rootfs", "unlabeled", packageProgram}, typ)
}

var interpreter = regexp.MustCompile(`^/usr/bin/(python|node|nodejs|ruby|perl|lua|luajit|php|tclsh|bash|dash)[\d.]*$`)

// SharedProgram reports whether a program is a shell, a toolbox or an interpreter, which
// serves too many purposes to lead to one domain.
func SharedProgram(name, typ string) bool {
	return strings.HasSuffix(typ, "shell_exec") || strings.HasSuffix(typ, "toolbox_exec") || typ == packageProgram && interpreter.MatchString(name)
}

// DomainOf returns the domain that a program's type is named after, if the type is its own.
func DomainOf(typ string) (domain string, ok bool) {
	domain, ok = strings.CutSuffix(typ, "_exec")
	return domain, ok && typ != packageProgram
}

// DaemonTypes returns the two types that a daemon needs, each with its attributes.
func DaemonTypes(program, domain string) [2][]string {
	types := [2][]string{{domain, "domain"}, {domain + "_exec", "exec_type", "system_file_type", "file_type"}}
	if onVendor(program) {
		types[1][2] = "vendor_file_type"
	} else if !under(program, "/usr", "/opt") { // a package's daemon is the product's, and reads the vendor's files
		types[0] = append(types[0], "coredomain")
	}
	return types
}

// needsDomain explains init running a program without leaving its own domain.
func (doc *doctor) needsDomain(d *Denial) bool {
	if !runsInInit(d) {
		return false
	}
	g := doc.domainFor(d)
	g.Denials = append(g.Denials, d)
	return true
}

func runsInInit(d *Denial) bool {
	return d.Class == "file" && d.wants("execute_no_trans") && (d.domain() == "init" || d.domain() == "vendor_init")
}

// runsAsInit explains what such a program was denied as it ran. Rules for init would not mend that.
func (doc *doctor) runsAsInit(d *Denial) bool {
	if d.domain() != "init" || d.Command == "" || d.pid == "1" || d.pid == "" || d.Command == "init" {
		return false
	}
	// A record has the first 15 bytes of the program's name.
	program := func(name string) bool { return name[:min(len(name), 15)] == d.Command }
	run := &Denial{Source: d.Source, Class: "file", Name: d.Command}
	if i := slices.IndexFunc(doc.runs, func(e *Denial) bool { return e.pid == d.pid || program(e.baseName()) }); i >= 0 {
		run = doc.runs[i]
	} else if run.Path = doc.programNamed(d.Command); run.Path == "" {
		return false // it may be a thread of init's own
	}
	g := doc.domainFor(run)
	g.Denials = append(g.Denials, d)
	g.note("What it was denied as init gets no rule. The next boot shows what it needs in its own domain.")
	return true
}

// domainFor proposes a domain for the program that d runs. Its label may be unknown.
func (doc *doctor) domainFor(d *Denial) *Diagnosis {
	g, fresh := doc.group(nil, NeedsDomain, d.object(),
		"%s needs a domain of its own: it has no transition, so it would run with all the rights of %s.", d.object(), d.domain())
	if !fresh {
		return g
	}
	exec := d.targetType()
	if exec == "" && d.Path != "" {
		exec = doc.typeAt(d.Path, "file")
	}
	domain, labelled := DomainOf(exec)
	if SharedProgram(d.Path, exec) {
		g.note("%s is shared by many commands. Put the command in a script with a label of its own, or give the service a seclabel.", exec)
		return g
	}
	if doc.leadsToDomain(exec) {
		g.note("The tree labels it %s, which has a transition. The device has an older policy, or the file has another label there.", exec)
		return g
	}
	if !labelled {
		name := strings.TrimSuffix(d.baseName(), ".sh")
		if exec = doc.readyProgramType(name); exec != "" {
			g.Kind, g.Cause = Mislabelled, fmt.Sprintf("%s is mislabelled: the policy has the type %s for it, which leads to a domain.", d.object(), exec)
			labelPath(g, d, d.realPath(), "", exec)
			return g
		}
		domain = doc.newType(d.object(), name, "")
		exec = domain + "_exec"
	}
	place := ""
	if d.targetType() == "vendor_file" {
		place = "/vendor/"
	}
	// With a label but no policy to ask, the domain is taken to exist.
	if !labelled || doc.Policy != nil {
		for _, words := range DaemonTypes(cmp.Or(d.Path, place), domain) {
			doc.declare(g, domain+".te", words[0], words[1:]...)
		}
	}
	doc.daemonDomain(g, domain)
	if !labelled {
		if labelPath(g, d, d.realPath(), "", exec); d.Path == "" && place == "" {
			g.note("If the program is on /vendor or /odm, leave out coredomain, and write vendor_file_type for system_file_type.")
		}
	}
	return g
}

func (doc *doctor) daemonDomain(g *Diagnosis, domain string) {
	if doc.macro(g, domain, "init_daemon_domain("+domain+")") {
		g.wants = append(g.wants,
			advice.Want{Access: need{Source: "init", Target: domain, Class: "process", Perm: "transition"}},
			advice.Want{Access: need{Source: domain, Target: domain + "_exec", Class: "file", Perm: "entrypoint"}})
	}
}

func (doc *doctor) leadsToDomain(exec string) bool {
	if doc.Policy == nil {
		return false
	}
	_, ok := doc.Policy.Transition("init", exec, "process", "")
	return ok
}

// halProgram matches the program of one of Android's hardware services, in any of its variants.
var halProgram = regexp.MustCompile(`^android\.hardware\.([a-z_.]+)(@[\d.]+)?-service`)

// readyProgramType returns the type that the policy has for a program of some name, or "".
func (doc *doctor) readyProgramType(name string) string {
	candidates := []string{Symbol(name) + "_exec"}
	if m := halProgram.FindStringSubmatch(name); m != nil {
		candidates = append(candidates, "hal_"+Symbol(m[1])+"_default_exec", "hal_"+Symbol(path.Ext(m[1]))+"_default_exec")
		if doc.Files != nil {
			for _, r := range doc.Files.Rules() {
				if _, rest, ok := strings.Cut(strings.ReplaceAll(r.Pattern, `\`, ""), "/android.hardware."+m[1]); ok && strings.IndexAny(rest, "@-") == 0 {
					candidates = append(candidates, binpolicy.TypeOf(r.Context))
				}
			}
		}
	}
	if i := slices.IndexFunc(candidates, doc.leadsToDomain); i >= 0 {
		return candidates[i]
	}
	return ""
}

// packageHelper explains a daemon running a program that a package keeps among its libraries or data.
func (doc *doctor) packageHelper(d *Denial) bool {
	name, typ := d.realPath(), d.targetType()
	runs := typ == "system_file" && d.wants("execute", "execute_no_trans") || typ == "system_lib_file" && d.wants("execute_no_trans")
	if d.Class != "file" || !under(name, "/usr", "/opt") || !runs {
		return false
	}
	g, _ := doc.knownLabel(d, name, d.object(), packageProgram)
	labelPath(g, d, name, "", packageProgram)
	doc.allow(g, d, packageProgram)
	return true
}

// mislabelledProgram explains a domain being entered through a file that has
// only its partition's generic label.
func (doc *doctor) mislabelledProgram(d *Denial) bool {
	if d.Class != "file" || !d.wants("entrypoint") || !isGenericProgram(d.targetType()) {
		return false
	}
	domain := d.domain()
	if isAllPowerful(domain) && d.baseName() != "init" && d.baseName() != domain {
		return false // no label should make another program a way in
	}
	exec := domain + "_exec"
	var entrypoints []string
	if doc.Policy != nil {
		if entrypoints = doc.Policy.Entrypoints(domain); entrypoints != nil && !slices.Contains(entrypoints, exec) {
			exec = entrypoints[0]
		}
	}
	g, _ := doc.group(d, Mislabelled, domain+" "+d.object(),
		"%s is mislabelled: it is %s, and the way into the %s domain is %s.", d.object(), d.targetType(), domain, exec)
	if doc.Policy != nil && entrypoints == nil {
		doc.declare(g, domain+".te", exec, DaemonTypes(d.Path, domain)[1][1:]...)
		doc.daemonDomain(g, domain)
	}
	labelPath(g, d, d.realPath(), "", exec)
	g.want(d, exec, "entrypoint")
	g.note("The label that counts is that of the file itself, not of a symlink to it. An entrypoint rule on %s would make every such file a way in.", d.targetType())
	return true
}
