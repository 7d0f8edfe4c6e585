package toolbox

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/linux/logclient"
)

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

// writeLastLines shows what the services in names, or else all in list, last wrote.
func writeLastLines(w io.Writer, list []servicelist.Service, names []string) error {
	count := 3
	if len(names) > 0 {
		count = 20
	}
	lines, err := LastLines(count, "    ")
	for _, s := range list {
		if text := lines[s.Name]; text != nil && (len(names) == 0 || slices.Contains(names, s.Name)) {
			fmt.Fprintf(w, "\nThe last lines of %s:\n%s", printable(s.Name), text)
		}
	}
	return err
}

// LastLines returns the end of each service's output, by its name. Each line is escaped and indented.
func LastLines(count int, indent string) (map[string][]byte, error) {
	const timeout = 5 * time.Second
	lines := map[string][]byte{}
	err := logclient.Read("", logwire.Request{Buffers: logwire.AllBuffers, Output: true, Tail: count}, timeout, func(e *logwire.Entry) bool {
		lines[string(e.Tag)] = append(logwire.AppendEscaped(append(lines[string(e.Tag)], indent...), e.Message), '\n')
		return true
	})
	return lines, err
}
