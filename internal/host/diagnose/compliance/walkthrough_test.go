package compliance

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/qemu"
)

// TestWalkThrough runs the manual's sh blocks in order. A block fails if it says
// "# fails", and else succeeds. Its output must hold the lines of the text block
// that follows it, in their order, where "..." stands for anything.
func TestWalkThrough(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/bring-up.md")
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Dir(guesttest.Seinit(t)) + ":" + os.Getenv("PATH")
	dir := texttest.Dir(t, nil)
	var out []byte
	for _, block := range regexp.MustCompile("(?ms)^```(sh|text)\n(.*?)^```$").FindAllStringSubmatch(string(page), -1) {
		if text := block[2]; block[1] == "text" {
			var pattern string
			for line := range strings.Lines(text) {
				pattern += strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(line)), `\.\.\.`, ".*") + "(?s:.*)"
			}
			if !regexp.MustCompile(pattern).Match(out) {
				t.Fatalf("the manual shows:\n%s\nbut the output is:\n%s", text, out)
			}
			continue
		}
		// A daemon that never gets ready would be waited for without end.
		limit := fmt.Sprint(qemu.Scale(5 * time.Minute).Seconds())
		cmd := exec.CommandContext(t.Context(), "timeout", limit, "sh", "-ec", block[2])
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "PATH="+path)
		out, err = cmd.CombinedOutput()
		t.Logf("%s%s", block[2], out)
		if (err != nil) != strings.Contains(block[2], "# fails") {
			t.Fatalf("the last block ended with the error %v", err)
		}
	}
	if !strings.Contains(string(out), "ok   no-denials") {
		t.Error("the walk-through does not end in a clean audit")
	}
}
