package tree_test

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestLinksStayInTheTree(t *testing.T) {
	root := texttest.Tree(t, map[string]string{
		"etc/passwd": "ours", "absolute": "-> /etc/passwd", "system/up": "-> ../../../../etc", "loop": "-> loop",
	})
	for _, name := range []string{"/absolute", "/system/up/passwd", "/../../etc/passwd"} {
		if text, err := root.ReadText(name); text != "ours\n" {
			t.Errorf("%s: %q, %v", name, text, err)
		}
	}
	if root.Exists("/loop") {
		t.Error("a loop of links leads somewhere")
	}
}

func TestUnpackedFirmware(t *testing.T) {
	root := texttest.Tree(t, map[string]string{
		"system/system/bin/init": "the program", "system/system/bin/ueventd": "init", "system/system/etc/word": "nothing",
		"system/init.rc": "the root", "vendor/build.prop": "the vendor", "system/system/product/x": "the product",
	})
	for name, want := range map[string]string{
		"/system/bin/ueventd": "the program", "/system/etc/word": "nothing", "/init.rc": "the root",
		"/vendor/build.prop": "the vendor", "/product/x": "the product",
	} {
		if text, err := root.ReadText(name); text != want+"\n" {
			t.Errorf("%s: %q, %v", name, text, err)
		}
	}
}

func TestContextFilesOfEachAge(t *testing.T) {
	for _, c := range []struct{ want, ignored string }{
		{"/file_contexts", ""},
		{"/plat_file_contexts /nonplat_file_contexts", "/file_contexts"},
		{"/system/etc/selinux/plat_file_contexts /product/etc/selinux/product_file_contexts /vendor/etc/selinux/vendor_file_contexts",
			"/vendor/etc/selinux/nonplat_file_contexts /file_contexts"},
		{"/dev/selinux/current/file_contexts", "/system/etc/selinux/plat_file_contexts"},
	} {
		files := map[string]string{}
		for name := range strings.FieldsSeq(c.want + " " + c.ignored) {
			files[name[1:]] = "\n"
		}
		if got := strings.Join(texttest.Tree(t, files).ContextFiles("file_contexts"), " "); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestOnlyThePlatformMakesADebugImage(t *testing.T) {
	for _, c := range []struct {
		files map[string]string
		want  bool
	}{
		{map[string]string{"system/build.prop": "ro.debuggable = 1"}, true},
		{map[string]string{"system/build.prop": "ro.debuggable=0", "default.prop": "ro.debuggable=1"}, false},
		{map[string]string{"system/build.prop": "#ro.debuggable=1", "vendor/build.prop": "ro.debuggable=1"}, false},
	} {
		if got := texttest.Tree(t, c.files).Debuggable(); got != c.want {
			t.Errorf("%v: %v", c.files, got)
		}
	}
}
