// Package examples tests the examples, and the guide that builds one of them.
package examples

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/product"
	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/pagetest"
	"github.com/seinit/seinit/qemu"
)

func TestScripts(t *testing.T) {
	t.Parallel()
	scripts, _ := filepath.Glob("*/*.txtar")
	for _, script := range scripts {
		dir := filepath.Dir(script)
		t.Run(dir, func(t *testing.T) {
			t.Parallel()
			opts := guesttest.Options(guesttest.Image(t, ""))
			if file, err := product.Load(dir); err == nil {
				opts.Use(file, true)
			} else if !errors.Is(err, fs.ErrNotExist) {
				t.Fatal(err)
			}
			guesttest.ScriptOn(t, script, qemu.ImageOf(opts))
		})
	}
}

func TestANewProductPassesAsItIs(t *testing.T) {
	t.Parallel()
	seinit, dir := guesttest.Seinit(t), t.TempDir()
	guesttest.Image(t, "")
	for _, args := range []string{"new .", "test", "audit --release"} {
		cmd := exec.CommandContext(t.Context(), seinit, strings.Fields(args)...)
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil || strings.Contains(string(out), "warning") {
			t.Fatalf("seinit %s: %v\n%s", args, err, out)
		}
	}
}

func TestGuide(t *testing.T) {
	t.Parallel()
	guesttest.Seinit(t)
	// adb gets a home of its own, and Go keeps its caches.
	caches, err := exec.Command("go", "env", "GOCACHE", "GOMODCACHE", "GOENV").Output()
	if err != nil {
		t.Fatal(err)
	}
	place := strings.Split(string(caches), "\n")
	env := append(adbtest.Start(t).Env, "GOCACHE="+place[0], "GOMODCACHE="+place[1], "GOENV="+place[2],
		"SEINIT_SOURCE="+corpus.ModuleDir(t), "no_proxy=127.0.0.1")
	pagetest.Run(t, "guide.md", t.TempDir(), env...)
}

func TestTheGuideShowsTheExample(t *testing.T) {
	page, err := os.ReadFile("../docs/guide.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"cmd/greeter/main.go", "device/vendor/etc/init/greeter.rc", "greeter.txtar"} {
		data, err := os.ReadFile(filepath.Join("greeter", name))
		text := string(data)
		if name == "cmd/greeter/main.go" {
			_, text, _ = strings.Cut(text, "\n") // its comment points back at the page
		}
		if err != nil || !strings.Contains(string(page), "cat > "+name+" <<'EOF'\n"+text+"EOF\n") {
			t.Errorf("the guide does not write greeter/%s as it is (%v)", name, err)
		}
	}
}
