package main

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/seinit/seinit/internal/format/rc"
)

func TestEveryKeywordThatActsIsInAGuestScript(t *testing.T) {
	scripts, _ := filepath.Glob("../../test/testdata/*.txtar")
	defaults, _ := filepath.Glob("../../rootfs/base/system/etc/init/hw/*.rc")
	defaults = append(defaults, "../../rootfs/parts/logd/overlay/system/etc/init/logd.rc")
	used := map[string]bool{}
	for _, name := range append(scripts, defaults...) {
		text, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		for _, m := range regexp.MustCompile(`(?m)^    ([a-z0-9_.]+)`).FindAllSubmatch(text, -1) {
			used[string(m[1])] = true
		}
	}
	keywords := rc.Options()
	for _, k := range rc.CommandKeywords() {
		keywords = append(keywords, k.Keyword)
	}
	for _, k := range keywords {
		if k.Unsupported == "" && !used[k.Name] {
			t.Errorf("no guest script uses %s", k.Name)
		}
	}
}
