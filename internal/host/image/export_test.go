package image

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestExportKeepsTheUsersFiles(t *testing.T) {
	img, _ := build(t, options(t, ""))
	refused := func(dir, name string) {
		t.Helper()
		file := filepath.Join(dir, name)
		err := img.Export(dir)
		if text, _ := os.ReadFile(file); string(text) != "mine" || err == nil || !strings.Contains(err.Error(), file+" is in the way") {
			t.Errorf("%s holds %.20q after: %v", name, text, err)
		}
	}
	for _, name := range []string{"root/vendor/etc/init/my.rc", "kernel", "cmdline", "disk.img"} {
		refused(folder(t, map[string]string{lockFile: img.packages, name: "mine"}), name)
	}

	out := t.TempDir()
	must(t, img.Export(out))
	next, _ := build(t, options(t, "", folder(t, map[string]string{"vendor/etc/next": "", "system/build.prop": "ro.next=1\n"})))
	old := img
	img = next
	for _, name := range []string{"kernel", "root/system/etc/mkshrc", "root/vendor/added"} {
		file := filepath.Join(out, name)
		was, absent := os.ReadFile(file)
		must(t, os.WriteFile(file, []byte("mine"), 0o644))
		refused(out, name)
		if must(t, os.Remove(file)); absent == nil {
			must(t, os.WriteFile(file, was, 0o644))
		}
	}
	for _, img := range []*Image{next, old} {
		must(t, img.Export(out))
		if _, err := os.Stat(filepath.Join(out, "root/vendor/etc/next")); (err == nil) != (img == next) {
			t.Errorf("the export was not replaced: %v", err)
		}
	}
}
