// Package guesttest builds this tree's programs for the tests that boot them.
package guesttest

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/qemu"
	"github.com/seinit/seinit/qemu/script"
)

var made struct {
	sync.Mutex
	targets map[string]bool
}

// build makes a target of the Makefile, once, and returns the folder out/.
func build(t testing.TB, target string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("needs QEMU, which -short leaves out")
	}
	dir := corpus.ModuleDir(t)
	made.Lock()
	defer made.Unlock()
	if made.targets == nil {
		made.targets = map[string]bool{}
		// Reading the folders ties go test's cached result to the sources.
		for _, sources := range []string{"cmd", "internal", "pkg", "rootfs"} {
			_ = filepath.WalkDir(filepath.Join(dir, sources), func(string, fs.DirEntry, error) error { return nil })
		}
	}
	if !made.targets[target] {
		// The lock keeps the tests of two packages from writing one program at once.
		if out, err := exec.Command("flock", dir, "make", "-s", "-C", dir, target).CombinedOutput(); err != nil {
			t.Fatalf("make %s: %v\n%s", target, err, out)
		}
		made.targets[target] = true
	}
	return filepath.Join(dir, "out")
}

// Image returns the default image of a board, where "" is the default board.
func Image(t testing.TB, name string) qemu.Image {
	t.Helper()
	b, err := board.Load(name)
	if err != nil {
		t.Fatal(err)
	}
	img := qemu.Image{Board: name, LibDir: build(t, b.Arch)}
	if b.QEMU.Machine == "sabrelite" { // which also keeps the older release under test
		img.Debian = "bookworm"
	}
	return img
}

// Options returns an image's description as the builder takes it. qemu.ImageOf is the way back.
func Options(img qemu.Image) (opts image.Options) {
	img.Fill(&opts)
	return opts
}

// NeedQEMU skips the test if the host's QEMU is older than a version such as "10.0".
func NeedQEMU(t testing.TB, version string) {
	t.Helper()
	err := hosttool.NeedQEMU(t.Context(), version)
	if _, old := errors.AsType[*hosttool.OldQEMUError](err); old {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
}

// Seinit returns the path of the host tool, which can build the default board.
func Seinit(t testing.TB) string {
	t.Helper()
	Image(t, "")
	return filepath.Join(build(t, "host"), "bin", "seinit")
}

var (
	usesHostTool = regexp.MustCompile(`\bexec .*\bseinit\b`)
	uses32Bits   = regexp.MustCompile(`\b(qemu-arm|udoo)\b[^]]`)
)

// Script runs a script on a board, after building what it uses. The console goes
// to NAME.log under out/logs. A script that uses $CORPUS is skipped without one.
func Script(t *testing.T, file, boardName string, env ...string) {
	t.Helper()
	ScriptOn(t, file, Image(t, boardName), env...)
}

// ScriptOn is Script with a result of Image, perhaps changed, as the default of each boot.
func ScriptOn(t *testing.T, file string, img qemu.Image, env ...string) {
	t.Helper()
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	opts := script.Options{Image: img, Verbose: testing.Verbose()}
	// No other test boots the image of a script that has an overlay, so to save its machine would only cost.
	opts.Cold = strings.Contains(string(text), "\n-- overlay/")
	out := opts.Image.LibDir
	if usesHostTool.Match(text) {
		Seinit(t)
	}
	if uses32Bits.Match(text) {
		build(t, "arm")
	}
	opts.LogDir = filepath.Join(out, "logs", img.Board, img.Policy)
	opts.Env = append(env, "PATH="+filepath.Join(out, "bin")+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
	if strings.Contains(string(text), "$CORPUS") {
		opts.Env = append(opts.Env, "CORPUS="+corpus.Path(t))
	}
	script.Run(t.Context(), file, opts).Report(t)
}

// Scripts runs the scripts that match a pattern, as parallel subtests.
func Scripts(t *testing.T, pattern, boardName string, env ...string) {
	files, _ := filepath.Glob(pattern)
	if len(files) == 0 {
		t.Fatalf("no script matches %s", pattern)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txtar"), func(t *testing.T) {
			t.Parallel()
			Script(t, file, boardName, env...)
		})
	}
}
