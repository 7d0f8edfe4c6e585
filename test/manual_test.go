package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

// namedByTheManual uses the Go names that released manuals give in their prose, and the methods that stand for a script's steps.
const namedByTheManual = `package product

import (
	"github.com/seinit/seinit/pkg/property"
	_ "github.com/seinit/seinit/pkg/selinux/app"
	_ "github.com/seinit/seinit/pkg/selinux/app/macperm"
	_ "github.com/seinit/seinit/pkg/selinux/label"
	_ "github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/qemu"
)

func _(p *property.Client, m *qemu.Machine) []any {
	return []any{
		p.Get, p.Set, p.List, p.Label, p.Wait, p.Watch,
		m.Reboot, m.PowerOff, m.CutPower, m.PowerOn, m.Corrupt, m.WaitStop, m.Run, m.Exec, m.WaitProp, m.Push, m.Pull, m.Type,
		m.WaitLog, m.Log, m.FullLog, m.Denials, m.Root, m.Plug, m.Unplug, m.Monitor, m.Forwards,
	}
}
`

// TestTheManualsGo runs the Go that the manual shows as a user would: from a module of their own, on the host and in a guest.
func TestTheManualsGo(t *testing.T) {
	t.Parallel()
	libDir, module := guesttest.Image(t, "").LibDir, corpus.ModuleDir(t)
	blocks := func(page, language string) (list []string) {
		for _, m := range regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$").FindAllStringSubmatch(string(must(os.ReadFile(page))), -1) {
			if m[1] == language {
				list = append(list, m[2])
			}
		}
		return list
	}
	shown := map[string]string{}
	for _, page := range must(filepath.Glob(module + "/docs/*.md")) {
		if code := blocks(page, "go"); code != nil {
			shown[filepath.Base(page)] = strings.Join(code, "")
		}
	}
	take := func(page string) string {
		defer delete(shown, page)
		if shown[page] == "" {
			t.Fatalf("%s shows no Go", page)
		}
		return shown[page]
	}
	commands, files, _ := strings.Cut(blocks(module+"/docs/test-scripts.md", "")[0], "\n-- ")
	dir := texttest.Dir(t, map[string]string{
		"go.mod":          "module example.com/product\n\ngo 1.26.0\n",
		"go.work":         "go 1.26.0\n\nuse .\nuse \"" + module + "\"\n",
		"names.go":        namedByTheManual,
		"product_test.go": "package product\n\nimport \"testing\"\n" + take("test-scripts.md"),
		"fand/main.go": `package main

import (
	"context"
	"log"
	"log/slog"

	"github.com/seinit/seinit/pkg/logd"
	"github.com/seinit/seinit/pkg/property"
)

func main() {
	ctx := context.Background()
` + take("properties.md") + "if err != nil { log.Fatal(err) }\n" + take("logging.md") + "}\n",
		"testdata/hello.txtar": "mkdir overlay/system/bin\ngobuild ../fand overlay/system/bin/fand\n" + commands +
			"\nrun fand\nuntil 'logcat -d | grep \"W fand    : too hot celsius=81\"'\n-- " + files,
	})
	for page := range shown {
		t.Errorf("nothing runs the Go in %s", page)
	}
	cmd := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-v", ".")
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "SEINIT_LIBDIR="+libDir, "GOWORK="+filepath.Join(dir, "go.work"))
	out, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(out), "--- PASS: TestScripts/hello") || !strings.Contains(string(out), "--- PASS: TestEnforcing") {
		t.Errorf("%v\n%s", err, out)
	}
}
