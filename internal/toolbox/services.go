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
		Usage: "[NAME...]\nList init's services: state, pid, domain, restarts, and why each last exited or failed to start.",
	})
}

func services(args []string) error {
	_, names, err := getopt(args, "")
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
	rows := [][]string{{"NAME", "STATE", "PID", "DOMAIN", "RESTARTS", "LAST"}}
	for _, s := range list {
		pid := "-"
		if s.PID != 0 {
			pid = strconv.Itoa(s.PID)
		}
		if len(names) == 0 || slices.Contains(names, s.Name) {
			rows = append(rows, []string{printable(s.Name), s.State, pid, cmp.Or(s.Domain, "-"), strconv.Itoa(s.Restarts), printable(cmp.Or(s.Last, "-"))})
		}
	}
	writeTable(os.Stdout, rows, []bool{false, false, true, false, true, false})
	return nil
}
