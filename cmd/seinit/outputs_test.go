package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/measure/tracereport"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

// Each command refuses the user's file, and with that gone, replaces its own.
func TestCommandsKeepTheUsersFiles(t *testing.T) {
	guesttest.Image(t, "qemu-arm64")
	seinit := guesttest.Seinit(t)
	for command, file := range map[string]string{
		"policy -o out/policy":             "out/policy",
		"policy bundle -o out":             "out/plat_file_contexts",
		"policy bundle --version 1 -o out": "out/manifest",
		"test --junit out/a.xml a.txtar":   "out/a.xml",
		"test --logs out a.txtar":          "out/a.log",
		"audit --log out/a.log":            "out/a.log",
		"policy keygen -o out/key":         "out/key.pub",
		"policy sources -o out":            "out/sepolicy/version",
	} {
		dir := texttest.Dir(t, map[string]string{file: "mine", "a.txtar": "exists .\n"})
		run := func() ([]byte, error) {
			cmd := exec.CommandContext(t.Context(), seinit, strings.Fields(command)...)
			cmd.Dir = dir
			return cmd.CombinedOutput()
		}
		out, err := run()
		if text, _ := os.ReadFile(filepath.Join(dir, file)); string(text) != "mine" || err == nil || !strings.Contains(string(out), filepath.Base(file)) {
			t.Errorf("%s left %.20q in %s: %v\n%s", command, text, file, err, out)
		}
		if strings.HasPrefix(command, "audit") || strings.Contains(command, "keygen") || strings.Contains(command, "sources") {
			continue // the first would boot, and the others replace nothing
		}
		_ = os.Remove(filepath.Join(dir, file))
		for range 2 {
			if out, err := run(); err != nil {
				t.Errorf("%s: %v\n%s", command, err, out)
			}
		}
	}
}

func TestTraceKeepsTheUsersFiles(t *testing.T) {
	trace := tracereport.Trace{{Kind: timeline.Stage, Name: "first stage", End: 1e6}}
	dir := texttest.Dir(t, map[string]string{"trace.json": "{}"})
	if err := saveTrace(trace, dir); err == nil || !strings.Contains(err.Error(), "trace.json is in the way") {
		t.Errorf("got %v", err)
	}
	for dir, i := t.TempDir(), 0; i < 2; i++ {
		if err := saveTrace(trace, dir); err != nil {
			t.Error(err)
		}
	}
}

func TestFailedBuildKeepsTheLastImage(t *testing.T) {
	guesttest.Image(t, "qemu-arm64")
	out, bad := t.TempDir(), texttest.Dir(t, map[string]string{"vendor/etc/init/bad.rc": "on boot\n    frobnicate\n"})
	build := func(args ...string) ([]byte, error) {
		return exec.CommandContext(t.Context(), guesttest.Seinit(t), append([]string{"build", "-o", out}, args...)...).CombinedOutput()
	}
	if said, err := build(); err != nil {
		t.Fatalf("%v\n%s", err, said)
	}
	said, err := build("--overlay", bad)
	if _, absent := os.Stat(filepath.Join(out, "root/vendor/etc/init/bad.rc")); err == nil || absent == nil || !strings.Contains(string(said), bad+"/vendor/etc/init/bad.rc:2") {
		t.Errorf("the faulty image: %v, %v\n%s", err, absent, said)
	}
}
