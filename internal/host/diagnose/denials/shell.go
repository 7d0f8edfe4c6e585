package denials

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/diagnose/advice"
)

// A Build is the kind of image that wrote a log.
type Build int

// The kinds of image.
const (
	UnknownBuild Build = iota
	DebugBuild
	ReleaseBuild
)

// debugOnly opens the macro that keeps a rule out of release images.
const debugOnly = "userdebug_or_eng(`"

// logins returns the daemons, such as an SSH server, that the log shows to start shells.
func (doc *doctor) logins() (daemons []string) {
	for _, d := range doc.log.Denials {
		daemon := ""
		if d.targetType() == "shell" && d.Class == "process" && d.wants("transition", "dyntransition") {
			daemon = d.domain()
		} else if d.domain() == "shell" && (d.Class == "fd" || d.Class == "process" && d.wants("sigchld")) {
			daemon = d.targetType()
		}
		if daemon != "" && daemon != "adbd" && !isAllPowerful(daemon) {
			daemons = appendNew(daemons, daemon)
		}
	}
	return daemons
}

// isOwnPolicy reports whether the tree's policy is built on seinit's.
func (doc *doctor) isOwnPolicy() bool { return doc.Policy != nil && doc.hasAttribute("shell_server") }

// loginProgram matches the names of the usual servers for logins.
var loginProgram = regexp.MustCompile(`^(sshd|dropbear|tinysshd|telnetd|in\.telnetd|login|ttyd)`)

func (d *Denial) opensTerminal() bool {
	return d.Class == "chr_file" && (d.targetType() == "ptmx_device" || d.targetType() == "devpts")
}

func (d *Denial) runsShell() bool {
	return d.Class == "file" && d.targetType() == "shell_exec" && d.wants("execute_no_trans")
}

// findSessions returns the denials that a server's logins have caused. Those are its own steps to start one, and then
// those of any program that it had not run before, since without a transition whoever logs in stays in its domain.
func (doc *doctor) findSessions() map[*Denial]bool {
	terminals, own, begun := map[string]bool{}, map[[2]string]bool{}, map[string]bool{}
	for _, d := range doc.log.Denials {
		if d.targetType() == "ptmx_device" {
			terminals[d.domain()] = true
		}
	}
	found := map[*Denial]bool{}
	for _, d := range doc.log.Denials {
		domain := d.domain()
		if !begun[domain] {
			own[[2]string{domain, d.Command}] = true
			begun[domain] = d.runsShell() && (terminals[domain] || loginProgram.MatchString(d.Command)) && !keepsData(domain) && domain != "shell"
		}
		if begun[domain] && !own[[2]string{domain, d.Command}] {
			found[d] = true
		}
	}
	for _, d := range doc.log.Denials {
		if begun[d.domain()] && (d.runsShell() || d.opensTerminal()) {
			found[d] = true
		}
	}
	return found
}

// login explains a server that runs the shells of those who log in with its own rights.
func (doc *doctor) login(d *Denial) bool {
	if !doc.sessions[d] {
		return false
	}
	domain := d.domain()
	g, fresh := doc.group(d, NeedsDomain, "login "+domain, "Whoever logs in through %s stays in its domain, and so may do all that it may, such as read its keys.", domain)
	if fresh {
		doc.macro(g, domain, "login_domain("+domain+")")
		g.note("A login then runs in the domain shell. What it was denied as %s gets no rule; the next boot shows what it lacks there.", domain)
	}
	return true
}

// confineShellRules keeps out of release images what somebody only tried at a debug image's shell.
func (doc *doctor) confineShellRules() {
	logins := doc.logins()
	for _, g := range doc.found {
		for _, f := range g.Fixes {
			for i, line := range f.Lines {
				switch {
				case path.Base(f.File) != "shell.te", strings.HasPrefix(line, "#"), strings.HasPrefix(line, "type"), strings.HasPrefix(line, "init_daemon_domain"):
				case doc.Build == ReleaseBuild, doc.Build == UnknownBuild && logins != nil,
					slices.ContainsFunc(advice.Names(line), func(name string) bool { return slices.Contains(logins, name) }):
					g.note("Release images get the rules for shell too, and with them whoever logs in.")
				default:
					f.Lines[i] = debugOnly + line + "')"
					g.note("Only debug images get the rules for shell. If the log is of a release image, say so with --release.")
				}
			}
		}
	}
}
