package test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

var (
	soakFlag = flag.Bool("soak", false, "run the long form of the TestSoak tests")
	seedFlag = flag.Uint64("seed", 1, "seed the TestSoak tests' random moments with `N`")
)

// amount chooses between the short form and the long.
func amount(short, long int) int {
	if *soakFlag {
		return long
	}
	return short
}

// goBuild builds one of our programs for the default board.
func goBuild(t *testing.T, out string, args ...string) {
	t.Helper()
	goBuildFor(t, "arm64", out, args...)
}

func goBuildFor(t *testing.T, arch, out string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"build", "-trimpath", "-buildvcs=false", "-ldflags=-s", "-o", out}, args...)...)
	cmd.Env = append(os.Environ(), "GOOS=linux", "GOARCH="+arch, "CGO_ENABLED=0")
	if said, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, said)
	}
}

// soakImage is the default image with the program that brings about faults.
func soakImage(t *testing.T) qemu.Image {
	t.Helper()
	img, dir := guesttest.Image(t, ""), t.TempDir()
	goBuild(t, filepath.Join(dir, "vendor/bin/faults"), "../internal/testkit/guestprobe/faults")
	img.Overlays = []string{must(filepath.Abs("testdata/soak/overlay")), dir}
	return img
}

func soakScript(t *testing.T, name string, img qemu.Image, seed uint64) {
	t.Helper()
	guesttest.ScriptOn(t, "testdata/soak/"+name+".txtar", img,
		fmt.Sprint("SEED=", seed), fmt.Sprint("ROUNDS=", amount(1, 20)),
		fmt.Sprint("SIGNALS=", amount(5, 200)), fmt.Sprint("CLIENTS=", amount(200, 5000)))
}

func TestSoakRunning(t *testing.T) {
	t.Parallel()
	soakScript(t, "running", soakImage(t), *seedFlag)
}

// TestSoakChurn is the long form of a step of TestSoakRunning. It outlasts the limit of a script.
func TestSoakChurn(t *testing.T) {
	if !*soakFlag {
		t.Skip("needs -soak")
	}
	t.Parallel()
	// The console is the slowest part of a restart.
	m, err := qemu.Boot(t.Context(), qemu.Options{Image: soakImage(t), Append: "loglevel=6 androidboot.soak=1"})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	ctx, cancel := qemu.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	status, err := m.Exec(ctx, qemu.Command{Text: "/vendor/bin/faults churn 10000", Stdout: t.Output(), Stderr: t.Output()})
	if err = errors.Join(err, m.PowerOff(t.Context())); err != nil || status != 0 || len(m.Denials()) > 0 {
		t.Errorf("status %d, %v, denials %q\n%s", status, err, m.Denials(), m.Tail(40))
	}
}

func TestSoakColdboot(t *testing.T) {
	t.Parallel()
	img := soakImage(t)
	for round := range uint64(amount(1, 5)) {
		soakScript(t, "coldboot", img, *seedFlag+round)
	}
}

func TestSoakNoConsole(t *testing.T) {
	t.Parallel()
	soakScript(t, "no-console", soakImage(t), *seedFlag)
}

func TestSoakPanics(t *testing.T) {
	t.Parallel()
	img, dir := soakImage(t), t.TempDir()
	goBuild(t, filepath.Join(dir, "system/bin/init"), "-tags=faults", "../cmd/init")
	img.Overlays = append(img.Overlays, dir)
	soakScript(t, "panics", img, *seedFlag)
}
