// Package pagetest runs the commands of a page of the manual.
package pagetest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/qemu"
)

var codeBlock = regexp.MustCompile("(?ms)^```(sh|text)\n(.*?)^```$")

// blockLimit, scaled, ends a block that waits for what never comes.
const blockLimit = 5 * time.Minute

// Run runs the sh blocks of a page in docs/, in order and in dir, and returns the
// last one's output. A block fails if it says "# fails", and else succeeds. Its
// output must hold the lines of the text block that follows it, in their order,
// where "..." stands for anything. A block that says "# keeps running" is a guest's
// console: the next starts once it shows a prompt, and it has to end before the page does.
func Run(t *testing.T, page, dir string, env ...string) (out []byte) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(corpus.ModuleDir(t), "docs", page))
	if err != nil {
		t.Fatal(err)
	}
	env = append(append(os.Environ(), env...), "PATH="+filepath.Dir(guesttest.Seinit(t))+":"+os.Getenv("PATH"))
	for _, block := range codeBlock.FindAllStringSubmatch(string(text), -1) {
		limit := qemu.Scale(blockLimit)
		if block[1] == "text" {
			compare(t, block[2], out)
			continue
		}
		console := strings.Contains(block[2], "# keeps running")
		if console {
			limit *= 3
		}
		cmd := exec.CommandContext(t.Context(), "timeout", fmt.Sprint(limit.Seconds()), "sh", "-ec", block[2])
		// timeout passes the signal on to all that the block has started.
		cmd.Dir, cmd.Env, cmd.Cancel = dir, env, func() error { return cmd.Process.Signal(syscall.SIGTERM) }
		if console {
			defer startConsole(t, cmd)()
			continue
		}
		out, err = cmd.CombinedOutput()
		t.Logf("%s%s", block[2], out)
		if (err != nil) != strings.Contains(block[2], "# fails") {
			t.Fatalf("the last block ended with the error %v", err)
		}
	}
	return out
}

func compare(t *testing.T, shown string, out []byte) {
	t.Helper()
	var pattern string
	for line := range strings.Lines(shown) {
		pattern += strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(line)), `\.\.\.`, ".*") + "(?s:.*)"
	}
	if !regexp.MustCompile(pattern).Match(out) {
		t.Fatalf("the manual shows:\n%s\nbut the output is:\n%s", shown, out)
	}
}

// startConsole returns at the guest's prompt, with what waits for its end.
func startConsole(t *testing.T, cmd *exec.Cmd) (wait func()) {
	t.Helper()
	var out proptest.Log
	cmd.Stdout, cmd.Stderr = &out, &out
	_, err := cmd.StdinPipe() // left open, as a terminal is
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for !strings.Contains(out.String(), ":/ # ") {
		select {
		case err := <-ended:
			t.Fatalf("%q ended before its prompt: %v\n%s", cmd.Args, err, &out)
		case <-time.After(100 * time.Millisecond):
		}
	}
	return func() {
		if t.Failed() {
			_ = cmd.Cancel() // it may have ended
		}
		if err := <-ended; err != nil {
			t.Errorf("the console ended with %v:\n%s", err, &out)
		}
	}
}
