package check

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/host/diagnose/advice"
	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
)

var partitions = treepolicy.Partitions()

// partitionOf returns the partition of a resolved path: "/" for the root file
// system, and "" for what is mounted or made as the system runs.
func partitionOf(name string) string {
	top, _, _ := strings.Cut(strings.TrimPrefix(name, "/"), "/")
	switch {
	case slices.Contains(partitions, "/"+top):
		return "/" + top
	case slices.Contains(strings.Fields("apex data dev mnt metadata cache postinstall debug_ramdisk firmware persist run tmp proc sys"), top):
		return ""
	}
	return "/"
}

// program is what a service or an exec command runs.
type program struct {
	*rc.Service
	path, target string // as written, and once symlinks are followed
	info         os.FileInfo
}

func (p program) String() string {
	if p.path == p.target {
		return p.path
	}
	return p.path + " (a symlink to " + p.target + ")"
}

func (c *checker) hasPrograms() bool {
	return c.root.Exists("/sbin") || slices.ContainsFunc(partitions, func(part string) bool { return c.root.Exists(part + "/bin") })
}

// resolve follows symlinks, and also those of every Android system that an
// unpacked tree has lost.
func (c *checker) resolve(name string) string {
	mayLoseLinks := !c.root.Exists("/system/bin/init") || strings.HasSuffix(c.root.Path("/system"), "/system/system")
	name = c.root.Resolve(name)
	for link, target := range map[string]string{
		"/bin": "/system/bin", "/etc": "/system/etc",
		"/system/vendor": "/vendor", "/system/product": "/product", "/system/system_ext": "/system_ext",
	} {
		if rest, ok := strings.CutPrefix(name, link+"/"); ok && !c.root.Exists(link) && mayLoseLinks {
			return c.root.Resolve(target + "/" + rest)
		}
	}
	return name
}

func (c *checker) checkPrograms(rcFiles *script, services []*rc.Service) {
	var programs []program
	found, lacking := map[string]int{}, map[string]int{}
	modesKept := false // an unpacked firmware has often lost them
	for _, s := range services {
		c.checkSockets(s)
		name, known := c.expand(s.Args[0])
		if s.Seclabel != "" && !strings.Contains(s.Seclabel, "$") && !c.defined(s.Pos, s.Seclabel) || !known {
			continue
		}
		p := program{Service: s, path: path.Join("/", name), target: c.resolve(name)}
		if p.info, _ = os.Stat(c.root.Path(p.target)); p.info == nil {
			lacking[partitionOf(p.target)]++
		} else {
			found[partitionOf(p.target)]++
			modesKept = modesKept || p.info.Mode().IsRegular() && p.info.Mode()&0o111 != 0
		}
		programs = append(programs, p)
	}
	hasPrograms := len(found) > 0 || c.hasPrograms()
	for _, p := range programs {
		// A few programs may be forgotten. If most are absent, the tree was not meant to have them.
		const few = 5
		part := partitionOf(p.target)
		complete := hasPrograms && part != "" && c.root.Exists(part) && lacking[part] <= max(few, found[part])
		switch {
		case p.info == nil && c.apexMayReplace(p.Pos):
			continue
		case p.info == nil && c.overlay:
			if part == "/vendor" || part == "/odm" {
				c.Warnf(p.Pos, "missing-program", "%s is not in this overlay: add it, or correct the path, unless another has it", p)
			}
			continue
		case p.info == nil && complete && !c.leftOut(p.target):
			c.Errorf(p.Pos, "missing-program", "%s does not exist: add it to the image, or correct the path", p)
			continue
		case p.info == nil:
			const what = "whether programs exist where the tree has few or none"
			c.absent[what] = append(c.absent[what], p.path)
		case !p.info.Mode().IsRegular():
			c.Errorf(p.Pos, "missing-program", "%s is not a plain file: correct the path", p)
			continue
		case modesKept && p.info.Mode()&0o111 == 0:
			c.Errorf(p.Pos, "not-executable", "%s is not executable: chmod +x it", p)
		default:
			c.checkRuns(p, rcFiles)
		}
		// An APEX brings its own labels.
		if c.files != nil && c.policy != nil && c.policy.HasType("init") && !strings.HasPrefix(p.target, "/apex/") {
			c.checkDomain(p)
		}
	}
}

// checkDomain follows init's way into the domain of a program.
func (c *checker) checkDomain(p program) {
	fault := func(rule, format string, args ...any) {
		if p.info == nil {
			c.Warnf(p.Pos, rule, format+"; this is no fault if the file, which the tree lacks, is a symlink", args...)
		} else {
			c.Errorf(p.Pos, rule, format, args...)
		}
	}
	context, _ := c.files.Lookup(p.target, label.File)
	if stored := c.storedLabel(p.target); stored != "" && context != "" && stored != context {
		fault("program-label", "%s is labelled %s, but file_contexts says %s: relabel it", p, stored, context)
		return
	}
	typ := binpolicy.TypeOf(context)
	if context == "" {
		typ = "unlabeled"
	} else if !c.policy.HasType(typ) {
		return // reported at its line in file_contexts
	}
	domain, automatic := c.policy.Transition("init", typ, "process", "")
	if p.Seclabel != "" {
		if domain, automatic = binpolicy.TypeOf(p.Seclabel), true; !c.policy.HasType(domain) {
			return
		}
	}
	enter := func(exec string) string {
		line := fmt.Sprintf("domain_trans(init, %s, %s)", exec, domain)
		return c.adviseEntry(p, "add "+line+" to the policy", exec, domain, false, line)
	}
	relabel := func(exec string) string { return c.adviseEntry(p, "", exec, domain, true) }
	_, labelled := denials.DomainOf(typ)
	meant := ""
	if !labelled && !denials.SharedProgram(p.target, typ) {
		meant = c.meantLabel(p, domain)
	}
	switch {
	case p.info == nil && (meant == "init_exec" || denials.SharedProgram(p.target, meant)):
		// Such programs have many names, and this is surely one of them.
	case automatic && domain == "init":
		if !c.policy.Allows("init", typ, "file", "execute_no_trans") {
			fault("no-transition", "%s would run as init, which may not run it: give it a domain of its own", p)
		}
	case !automatic && meant != "":
		fault("program-label", "%s is labelled %s, which leads to no domain, and not %s: %s", p, typ, meant, relabel(meant))
	case !automatic:
		fault("no-transition", "%s is labelled %s, which leads to no domain, so init will not start it: %s", p, typ, c.newDomain(p, typ))
	case !c.policy.Allows(domain, typ, "file", "entrypoint") && meant != "":
		fault("program-label", "%s is labelled %s, but the entrypoint of %s is %s: %s", p, typ, domain, meant, relabel(meant))
	case !c.policy.Allows(domain, typ, "file", "entrypoint") && (labelled || denials.SharedProgram(p.target, typ)):
		fault("no-entrypoint", "%s is labelled %s, which is no entrypoint of %s: %s", p, typ, domain, enter(typ))
	case !c.policy.Allows(domain, typ, "file", "entrypoint"):
		fault("no-entrypoint", "%s is labelled %s, which is no entrypoint of %s: %s", p, typ, domain, c.adviseEntry(p,
			fmt.Sprintf("declare %[1]s_exec, add init_daemon_domain(%[1]s), and ", domain), domain+"_exec", domain, true, c.daemonLines(p, domain)...))
	case !c.policy.Allows("init", domain, "process", "transition") || !c.policy.Allows("init", typ, "file", "execute"):
		fault("no-transition", "init may not run %s as %s: %s", p, domain, enter(typ))
	}
}

// storedLabel returns the label that a file has in a mounted image, if the
// policy knows it. Any other is the host's.
func (c *checker) storedLabel(name string) string {
	buf := make([]byte, 256)
	n, err := unix.Getxattr(c.root.Path(name), "security.selinux", buf)
	if err != nil {
		return ""
	}
	context := strings.TrimRight(string(buf[:n]), "\x00")
	if _, err := c.policy.ParseContext(context); err != nil {
		return ""
	}
	return context
}

// meantLabel returns the type that the policy has ready for a program with a
// generic label, if it has one: that of its symlink, or one named after it.
func (c *checker) meantLabel(p program, domain string) string {
	ofLink, _ := c.files.Lookup(p.path, label.File)
	candidates := []string{binpolicy.TypeOf(ofLink), denials.Symbol(path.Base(p.path)) + "_exec", denials.Symbol(p.Name) + "_exec", domain + "_exec"}
	if domain != "" {
		candidates = append(candidates, c.policy.Entrypoints(domain)...)
	}
	for _, exec := range candidates {
		_, leads := c.policy.Transition("init", exec, "process", "")
		if domain == "" && leads || domain != "" && c.policy.Allows(domain, exec, "file", "entrypoint") {
			return exec
		}
	}
	return ""
}

// adviseEntry advises some lines, and perhaps a label, by which init is to start a program in a domain.
func (c *checker) adviseEntry(p program, text, exec, domain string, relabel bool, lines ...string) string {
	r := remedy{text: text, instead: "give the program a label and a domain that the policy allows, since the usual way", Proposal: advice.Proposal{Policy: lines}}
	if relabel {
		r.text += `add "` + r.label(p.target, "file", exec) + `" to file_contexts`
	}
	if domain == "" {
		domain, _ = c.policy.Transition("init", exec, "process", "")
	}
	r.Wants = []advice.Want{wants("init", exec, "file", "execute"), wants("init", domain, "process", "transition"), wants(domain, exec, "file", "entrypoint")}
	return c.advise(r)
}

// daemonLines returns the lines that make a program a daemon with a domain, less the types that the policy has.
func (c *checker) daemonLines(p program, domain string) (lines []string) {
	for _, words := range denials.DaemonTypes(p.target, domain) {
		attributes := slices.DeleteFunc(words[1:], func(a string) bool { return !treepolicy.HasAttribute(c.policy, c.sources, a) })
		if !c.policy.HasType(words[0]) {
			lines = append(lines, "type "+words[0]+", "+strings.Join(attributes, ", ")+";")
		}
	}
	return append(lines, "init_daemon_domain("+domain+")")
}

// newDomain says what to write so that a program has a domain.
func (c *checker) newDomain(p program, typ string) string {
	if denials.SharedProgram(p.target, typ) {
		return "give it a seclabel, or put the command in a script with a label of its own"
	}
	domain, labelled := denials.DomainOf(typ)
	if !labelled {
		domain = denials.Symbol(strings.TrimSuffix(path.Base(p.path), ".sh"))
	}
	lines := c.daemonLines(p, domain)
	switch {
	case !labelled:
		return c.adviseEntry(p, fmt.Sprintf(`add "%s" to %s.te, and `, strings.Join(lines, " "), domain), domain+"_exec", domain, true, lines...)
	case len(lines) > 1:
		return c.adviseEntry(p, `add "`+strings.Join(lines, " ")+`" to the policy`, typ, domain, false, lines...)
	}
	return c.adviseEntry(p, "add "+lines[0]+" to the policy", typ, domain, false, lines...)
}

func (c *checker) checkSockets(s *rc.Service) {
	for _, sock := range s.Sockets {
		if sock.Seclabel != "" {
			c.defined(s.Pos, sock.Seclabel)
		}
		if c.files == nil {
			continue
		}
		name := "/dev/socket/" + sock.Name
		if context, _ := c.files.Lookup(name, label.Socket); binpolicy.TypeOf(context) == "socket_device" {
			c.Warnf(s.Pos, "generic-label", "%s has the generic label socket_device: %s", name, c.adviseLabel(name, "sock_file", denials.Symbol(sock.Name)+"_socket", "file_type"))
		}
	}
}
