// Testreport runs a `go test -json` command. It prints what go test alone
// would, and then each test that was skipped, with the reason.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
)

func main() {
	if len(os.Args) < 2 {
		fmt.Fprintln(os.Stderr, "usage: testreport go test -json ARG...")
		os.Exit(2)
	}
	cmd := exec.Command(os.Args[1], os.Args[2:]...)
	cmd.Stderr = os.Stderr
	events, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err == nil {
		err = errors.Join(report(os.Stdout, events), cmd.Wait())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "go test:", err)
		os.Exit(1)
	}
}

type event struct{ Action, Package, Test, Output string }

type test struct{ pkg, name string }

var logged = regexp.MustCompile(`(?m)^\s+\S+\.go:\d+: (.*)$`)

func report(w io.Writer, events io.Reader) error {
	said := map[test][]string{}      // by the tests that have not ended
	skipped := map[string][]string{} // by reason
	passed := 0
	lines := bufio.NewScanner(events)
	lines.Buffer(nil, 64<<20)
	for lines.Scan() {
		var e event
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			e = event{Output: lines.Text() + "\n"}
		}
		switch t := (test{e.Package, e.Test}); {
		case e.Test == "" && e.Action == "fail":
			// A panic or a timeout leaves tests without an end.
			for t, text := range said {
				if t.pkg == e.Package {
					fmt.Fprint(w, strings.Join(text, ""))
				}
			}
		case e.Test == "":
			if e.Output != "PASS\n" {
				fmt.Fprint(w, e.Output)
			}
		case e.Action == "output" && !strings.HasPrefix(e.Output, "=== "):
			said[t] = append(said[t], e.Output)
		case e.Action == "fail":
			fmt.Fprint(w, strings.Join(said[t], ""))
			delete(said, t)
		case e.Action == "skip":
			reason := "no reason given"
			for _, m := range logged.FindAllStringSubmatch(strings.Join(said[t], ""), -1) {
				reason = m[1]
			}
			skipped[reason] = append(skipped[reason], path.Base(t.pkg)+"."+t.name)
			delete(said, t)
		case e.Action == "pass":
			passed++
			delete(said, t)
		}
	}
	count := 0
	for _, reason := range slices.Sorted(maps.Keys(skipped)) {
		count += len(skipped[reason])
		fmt.Fprintf(w, "\nSkipped: %s\n    %s\n", reason, strings.Join(slices.Sorted(slices.Values(skipped[reason])), "\n    "))
	}
	fmt.Fprintf(w, "\n%d tests passed, and %d were skipped.\n", passed, count)
	return lines.Err()
}
