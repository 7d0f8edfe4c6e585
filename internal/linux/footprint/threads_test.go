package footprint

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/testkit/corpus"
)

func TestAChildGetsTheSlackThatIsMeantForIt(t *testing.T) {
	// The usual one comes second, and so perhaps on a thread that has had the other.
	for i, with := range []func(func()){WithMonitorSlack, WithUsualTimers} {
		want := []time.Duration{MonitorSlack(), 50 * time.Microsecond}[i]
		with(func() {
			out, err := exec.Command("cat", "/proc/self/timerslack_ns").Output()
			if got, _ := strconv.Atoi(strings.TrimSpace(string(out))); time.Duration(got) != want {
				t.Errorf("got %q (%v), want %d", out, err, want)
			}
		})
	}
}

func TestWaitReturnsWhatTheCallDoes(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	go func() {
		_, _ = w.WriteString("hello")
		w.Close()
	}()
	var buf [16]byte
	if n, err := Wait(unix.SYS_READ, r.Fd(), uintptr(unsafe.Pointer(&buf)), uintptr(len(buf)), 0); err != nil || string(buf[:n]) != "hello" {
		t.Errorf("read %d bytes, %q: %v", n, buf, err)
	}
	if _, err := Wait(unix.SYS_READ, ^uintptr(0), 0, 0, 0); !errors.Is(err, unix.EBADF) {
		t.Errorf("got %v, want EBADF", err)
	}
}

func TestTheRuntimeIsTunedOnlyWhereItIsKnown(t *testing.T) {
	const known = "\tspanSetBlockEntries = 512 // a\n\tspanSetInitSpineCap = 256\n\tpad [tagAlign - unsafe.Sizeof(spanSetBlockHeader{})]byte\n"
	for name, c := range map[string]struct {
		source, cache, argument string
		tuned, warned           bool
	}{
		"known":   {source: known, tuned: true},
		"changed": {source: strings.Replace(known, "512", "5120", 1), warned: true},
		"fetched": {source: known, cache: "..", warned: true},
		"refused": {source: known, argument: "no"},
	} {
		dir := t.TempDir()
		root, program := filepath.Join(dir, `a "go"`), filepath.Join(dir, "go")
		err := errors.Join(
			os.MkdirAll(root+"/src/runtime", 0o755), os.WriteFile(root+"/src/runtime/mspanset.go", []byte(c.source), 0o644),
			os.WriteFile(program, []byte("#!/bin/sh\nprintenv $2\n"), 0o755))
		if err != nil {
			t.Fatal(err)
		}
		cmd := exec.Command(filepath.Join(corpus.ModuleDir(t), "mk/tune-runtime"), dir, c.argument)
		cmd.Env = append(os.Environ(), "GO="+program, "GOROOT="+root, "GOMODCACHE="+filepath.Join(dir, "cache", c.cache))
		said, err := cmd.CombinedOutput()
		overlay, _ := os.ReadFile(dir + "/overlay.json")
		want := ""
		if c.tuned {
			want = strconv.Quote(root+"/src/runtime/mspanset.go") + ": " + strconv.Quote(dir+"/mspanset.txt")
		}
		if err != nil || string(overlay) != `{"Replace": {`+want+"}}\n" || (len(said) > 0) != c.warned {
			t.Errorf("%s: wrote %s and said %q: %v", name, overlay, said, err)
		}
	}
}
