package ueventd_test

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/qemu"
)

// onlyUeventd is Android 11's configuration as it was observed: with no rc file but one that starts ueventd.
func onlyUeventd(t *testing.T) string {
	files, android := map[string]string{}, os.DirFS(corpus.Path(t, "android-11"))
	err := fs.WalkDir(android, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() || strings.Contains(name, "/etc/init/") {
			return err
		}
		text, err := fs.ReadFile(android, name)
		files[name] = string(text)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	files["system/etc/selinux/plat_file_contexts"] += "/dev/ttyAMA0 u:object_r:console_device:s0\n"
	files["system/etc/init/hw/init.rc"] = `
service ueventd /system/bin/ueventd
    seclabel u:r:ueventd:s0
on early-init
    start ueventd
on late-init
    trigger boot
`
	return texttest.Dir(t, files)
}

// nodesAndLinks reads the lines of ls -ldnZ, with or without dates.
func nodesAndLinks(listing string) map[string]string {
	line := regexp.MustCompile(`(?m)^([bcl]\S+) +\d+ (\d+) +(\d+) +(\S+) .* (/dev/\S+)$`)
	found := map[string]string{}
	for _, m := range line.FindAllStringSubmatch(strings.ReplaceAll(listing, " -> ", "->"), -1) {
		found[m[5]] = strings.Join(m[1:5], " ")
	}
	return found
}

func TestDevIsAsAndroidMakesIt(t *testing.T) {
	t.Parallel()
	observed, err := os.ReadFile(corpus.Path(t, "observed-android-11", "dev.txt"))
	if err != nil {
		t.Fatal(err)
	}
	img := guesttest.Image(t, "")
	img.Android, img.Debian = onlyUeventd(t), "bookworm" // whose kernel it was observed on
	m, err := qemu.Boot(t.Context(), qemu.Options{Image: img})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	listing, err := m.Run(t.Context(), "ls -ldnZ $(find /dev -xdev -type b -o -type c -o -type l)")
	if err != nil {
		t.Fatal(err)
	}
	want, got := nodesAndLinks(string(observed)), nodesAndLinks(listing.Stdout)
	delete(want, "/dev/pts/ptmx") // it comes with devpts
	if len(want) < 90 {
		t.Fatalf("only %d nodes and links were observed", len(want))
	}
	partition := regexp.MustCompile(`/vda\d$`) // the observed disk had none
	for name := range got {
		if want[name] == "" && !partition.MatchString(name) {
			t.Errorf("Android does not make %s", name)
		}
	}
	for name := range want {
		if got[name] != want[name] {
			t.Errorf("%s is %q, and on Android %q", name, got[name], want[name])
		}
	}
	for _, denial := range m.Denials() {
		if strings.Contains(denial, "scontext=u:r:ueventd:") {
			t.Error(denial)
		}
	}
}
