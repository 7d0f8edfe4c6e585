package check

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/source"
)

// checkCommand finds, without running a command that the parser has accepted, the
// faults that its arguments would show on the device. Words that depend on a
// property are taken on trust.
func checkCommand(table *ids.Table, c rc.Command) (problems source.Problems) {
	if k, _ := rc.FindCommand(c.Args[0]); k.Unsupported != "" {
		problems.Warnf(c.Pos, "unsupported", "%s is unsupported (%s), and does nothing", k.Name, k.Unsupported)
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
		_, _, err = rc.ParseOwner(table, args[:len(args)-1])
	case name == "mkdir" && known(args[1:]...):
		_, err = rc.ParseMkdir(table, args)
	case (name == "exec" || name == "exec_background") && known(args[:slices.Index(args, "--")+1]...):
		_, err = rc.ParseExec(table, args)
	case name == "setprop" && known(args[0]) && !known(args[1]):
		err = rc.CheckSetprop(args[0], "")
	case name == "wait" && known(args[1:]...):
		_, err = rc.ParseWait(args)
	case name == "mount_all":
		_, err = rc.ParseMountAll(args)
	case !known(args...):
	case name == "bootchart":
		err = rc.CheckBootchart(args[0])
	case name == "class_restart":
		_, _, err = rc.Flagged(rc.OnlyEnabled, args)
	case name == "perform_apex_config":
		_, _, err = rc.Flagged(rc.Bootstrap, append(slices.Clip(args), ""))
	case name == "restart":
		_, _, err = rc.Flagged(rc.OnlyIfRunning, args)
	case name == "loglevel":
		_, err = rc.ParseLogLevel(args[0])
	case name == "powerctl":
		err = rc.CheckPowerctl(args[0])
	case name == "readahead":
		err = rc.CheckReadahead(args)
	case name == "restorecon" || name == "restorecon_recursive":
		_, _, err = restorecon.ParseArgs(args)
	case name == "setenforce" || name == "setsebool":
		_, err = rc.ParseBool(args[len(args)-1])
	case name == "setkey":
		_, err = rc.ParseKey(args)
	case name == "setprop":
		err = rc.CheckSetprop(args[0], args[1])
	case name == "setrlimit":
		_, err = rc.ParseRlimit(args)
	case name == "sysclktz":
		_, err = rc.ParseTimezone(args[0])
	case name == "wait_for_prop":
		err = rc.CheckProperty(args[0], args[1])
	}
	return err
}
