package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/builtins"
)

func TestGuestProgramsImportNoHostCode(t *testing.T) {
	cmd := exec.Command("go", "list", "-deps", ".", "../ueventd", "../toolbox")
	cmd.Env = append(os.Environ(), "GOARCH=arm64")
	out, err := cmd.Output()
	if err != nil || !strings.Contains(string(out), "/seinit/internal/pid1/boot\n") {
		t.Fatalf("go list: %v\n%s", err, out)
	}
	host := regexp.MustCompile(`(?m)^(.*/seinit/(qemu|rootfs|internal/(android|audit|bench|board|cache|check|debian|denials|flash|host|image|sepolicy|trace))|.*/cobra|testing)$`)
	if found := host.FindAllString(string(out), -1); found != nil {
		t.Errorf("the guest's programs import %q", found)
	}
}

func TestEveryKeywordThatActsIsInAGuestScript(t *testing.T) {
	scripts, _ := filepath.Glob("../../qemu/testdata/*.txtar")
	defaults, _ := filepath.Glob("../../rootfs/base/system/etc/init/hw/*.rc")
	used := map[string]bool{}
	for _, name := range append(scripts, defaults...) {
		text, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		for _, m := range regexp.MustCompile(`(?m)^    ([a-z_.]+)`).FindAllSubmatch(text, -1) {
			used[string(m[1])] = true
		}
	}
	for _, k := range append(builtins.Table{}.Keywords(), rc.Options()...) {
		if k.Unsupported == "" && !used[k.Name] {
			t.Errorf("no guest script uses %s", k.Name)
		}
	}
}
