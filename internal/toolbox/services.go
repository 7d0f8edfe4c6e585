package toolbox

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"

	"github.com/seinit/seinit/internal/format/servicelist"
)

func init() {
	register(Command{
		Name: "services", Run: services,
		Usage: `[-l] [NAME...]
List init's services: state, pid, domain, restarts, and why each last exited or failed to start.
The last lines that each wrote follow on standard error, or with -l on standard output.`,
	})
}

func services(args []string) error {
	opts, names, err := getopt(args, "l")
	if err != nil {
		return err
	}
	list, err := servicelist.Fetch()
	if err != nil {
		return fmt.Errorf("cannot get the list from init: %w", err)
	}
	for _, name := range names {
		if !slices.ContainsFunc(list, func(s servicelist.Service) bool { return s.Name == name }) {
			return fmt.Errorf("no rc file defines the service %q", name)
		}
	}
	rows := [][]string{{"NAME", "STATE", "PID", "DOMAIN", "RESTARTS", "LAST", "READY", "STATUS"}}
	detailed := false
	for _, s := range list {
		pid := "-"
		if s.PID != 0 {
			pid = strconv.Itoa(s.PID)
		}
		if len(names) == 0 || slices.Contains(names, s.Name) {
			rows = append(rows, []string{printable(s.Name), s.State, pid, cmp.Or(s.Domain, "-"), strconv.Itoa(s.Restarts), printable(cmp.Or(s.Last, "-")),
				cmp.Or(s.Ready, "-"), printable(cmp.Or(s.Text, "-"))})
			detailed = detailed || s.Ready+s.Text != ""
		}
	}
	if !detailed {
		for i := range rows {
			rows[i] = rows[i][:6]
		}
	}
	writeTable(os.Stdout, rows, []bool{false, false, true, false, true, false, false, false}[:len(rows[0])])
	if opts.has('l') {
		return writeLastLines(os.Stdout, list, names)
	}
	// Scripts take each line of standard output for a service, and an image may have no logd.
	if slices.ContainsFunc(list, func(s servicelist.Service) bool { return s.Name == "logd" && s.PID != 0 }) {
		if err := writeLastLines(os.Stderr, list, names); err != nil {
			fmt.Fprintf(os.Stderr, "services: cannot show the last lines: %v\n", err)
		}
	}
	return nil
}
