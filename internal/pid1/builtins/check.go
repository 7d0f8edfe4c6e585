package builtins

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/mounts"
	"github.com/seinit/seinit/internal/pid1/power"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/source"
)

// Check finds, without running a command that the parser has accepted, the
// faults that its arguments would show on the device. Words that depend on a
// property are taken on trust.
func Check(table *ids.Table, c rc.Command) (problems source.Problems) {
	if why := find(c.Args[0]).Unsupported; why != "" {
		problems.Warnf(c.Pos, "unsupported", "%s is unsupported (%s), and does nothing", c.Args[0], why)
		return problems
	}
	_, err := rc.ExpandArgs(c.Args, func(string) string { return "x" })
	if err != nil {
		err = rc.Fault{Rule: "syntax", Err: err}
	} else {
		err = checkArguments(table, c.Args[0], c.Args[1:])
	}
	if err != nil {
		problems = append(problems, rc.ProblemAt(c.Pos, err))
	}
	return problems
}

func checkArguments(table *ids.Table, name string, args []string) (err error) {
	varies := func(word string) bool { return strings.Contains(word, "$") }
	known := func(words ...string) bool { return !slices.ContainsFunc(words, varies) }
	switch {
	case name == "chmod" && known(args[0]):
		_, err = rc.Mode(args[0])
	case name == "chown" && known(args[:len(args)-1]...):
		_, _, err = owner(table, args[:len(args)-1])
	case name == "mkdir" && known(args[1:]...):
		_, err = parseMkdir(table, args)
	case (name == "exec" || name == "exec_background") && known(args[:slices.Index(args, "--")+1]...):
		_, err = rc.ParseExec(table, args)
	case name == "setprop" && known(args[0]) && !known(args[1]):
		err = checkSetprop(args[0], "")
	case name == "wait" && known(args[1:]...):
		_, err = parseTimeout(args)
	case name == "mount_all":
		_, err = mounts.ParseMountAll(args)
	case !known(args...):
	case name == "bootchart":
		err = checkBootchart(args[0])
	case name == "class_restart":
		_, _, err = flagged(onlyEnabled, args)
	case name == "perform_apex_config":
		_, _, err = flagged(bootstrapFlag, append(slices.Clip(args), ""))
	case name == "restart":
		_, _, err = flagged(onlyIfRunning, args)
	case name == "loglevel":
		_, err = parseLogLevel(args[0])
	case name == "powerctl":
		_, err = power.Parse(args[0])
	case name == "readahead":
		err = checkReadahead(args)
	case name == "restorecon" || name == "restorecon_recursive":
		_, _, err = restorecon.ParseArgs(args)
	case name == "setenforce" || name == "setsebool":
		_, err = parseBool(args[len(args)-1])
	case name == "setkey":
		_, err = parseKey(args)
	case name == "setprop":
		err = checkSetprop(args[0], args[1])
	case name == "setrlimit":
		_, err = rc.ParseRlimit(args)
	case name == "sysclktz":
		_, err = parseTimezone(args[0])
	case name == "wait_for_prop":
		err = checkProperty(args[0], args[1])
	}
	return err
}
