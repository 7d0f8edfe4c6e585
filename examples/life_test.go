package examples

import (
	"flag"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/pagetest"
)

var lifeFlag = flag.Bool("life", false, "run TestLife")

func TestLife(t *testing.T) {
	if !*lifeFlag {
		t.Skip("`make test-life` runs it")
	}
	dir := t.TempDir()
	defer func() {
		if !t.Failed() {
			return // the page has ended its server and its machine
		}
		pids, _ := os.ReadFile(filepath.Join(dir, "pids"))
		for word := range strings.FieldsSeq(string(pids)) {
			if pid, err := strconv.Atoi(word); err == nil {
				_ = syscall.Kill(pid, syscall.SIGTERM)
			}
		}
		console, _ := os.ReadFile(filepath.Join(dir, "console"))
		t.Logf("%s", console[max(0, len(console)-8000):])
	}()
	pagetest.Run(t, "device-life.md", dir, append(adbtest.Start(t).Env, "SEINIT_SOURCE="+corpus.ModuleDir(t))...)
}
