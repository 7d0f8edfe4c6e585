package denials

import (
	"path"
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
