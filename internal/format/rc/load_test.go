package rc

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func action(event string) string { return "on " + event + "\n start s\n" }

// events lists the actions in order, with a star after those of the vendor.
func events(l *Loader) string {
	var list []string
	for _, a := range l.Actions {
		list = append(list, a.Event+map[bool]string{true: "*"}[a.Vendor])
	}
	return strings.Join(list, " ")
}

func TestBootOrder(t *testing.T) {
	root := texttest.Tree(t, map[string]string{
		"/init.rc":                    action("legacy"),
		"/system/etc/init/hw/init.rc": "import /vendor/etc/init/hw/${ro.hardware}.rc\nimport dir\nimport /none.rc\nimport /${unset}.rc\n" + action("main"),
		"/vendor/etc/init/hw/udoo.rc": "import /nested.rc\n" + action("board"),
		"/nested.rc":                  action("nested"),
		"/dir/b":                      action("b"),
		"/dir/B.rc":                   action("B"),
		"/dir/sub/c.rc":               action("not-recursive"),
		"/system/etc/init/a.rc":       action("system"),
		"/system_ext/etc/init/a.rc":   action("ext"),
		"/product/etc/init/a.rc":      action("product"),
		"/odm/etc/init/a.rc":          action("odm"),
		"/vendor/etc/init/a.rc":       action("vendor"),
	})
	l := newLoader(root)
	l.LoadBoot()
	equal(t, "order", events(l), "main board* nested B b system ext vendor* odm* product")
	equal(t, "problems", brief(l.Problems), "4 unset-property, 3 missing-import")
	equal(t, "errors", l.Problems.Err(), nil)

	l = newLoader(root)
	l.Property = func(name string) string { return map[string]string{"ro.boot.init_rc": "/nested.rc"}[name] }
	l.LoadBoot()
	equal(t, "with ro.boot.init_rc", events(l), "nested")
}

func TestOldRelease(t *testing.T) {
	root := texttest.Tree(t, map[string]string{
		"/init.rc":              action("legacy") + "service w /sbin/watchdogd 10\nservice c /charger\n",
		"/charger":              "program",
		"/vendor/etc/init/a.rc": action("vendor"),
		"/vendor/etc/selinux/plat_sepolicy_vers.txt": "27.0\n",
		"/unmounted/etc/init/a.rc":                   action("system"),
	})
	l := newLoader(root)
	l.LoadBoot()
	equal(t, "at boot", events(l), "legacy vendor")
	equal(t, "programs", []string{l.Services[0].Args[0], l.Services[1].Args[0]}, []string{"/system/bin/watchdogd", "/charger"})
	if err := os.Rename(root.Path("/unmounted"), root.Path("/system")); err != nil {
		t.Fatal(err)
	}
	l.LoadLate()
	l.LoadLate()
	equal(t, "once /system is mounted", events(l), "legacy vendor system")
}

func TestPartitionsNameUsers(t *testing.T) {
	root := texttest.Tree(t, map[string]string{
		"/init.rc":           "service s /p\n user vendor_gps\n group vendor_radio vendor_gps\n",
		"/vendor/etc/passwd": "vendor_gps::2901:2901::/:/bin/sh\r\n",
		"/odm/etc/group":     "vendor_radio::6501:",
	})
	l := newLoader(root)
	l.IDs, l.Problems = ids.Load(root)
	l.LoadBoot()
	s := l.Services[0]
	equal(t, "problems", brief(l.Problems), "")
	equal(t, "ids", append([]uint32{s.UID, s.GID}, s.Groups...), []uint32{2901, 6501, 2901})
}

func TestLimits(t *testing.T) {
	numbered := func(format string) (text string) {
		for i := range MaxDescriptors + 1 {
			text += fmt.Sprintf(format, i)
		}
		return text
	}
	deep, wide := map[string]string{}, map[string]string{"/30": ""}
	for i := range 100 {
		deep[fmt.Sprint("/", i)] = fmt.Sprintf("import /%d\n", i+1)
	}
	for i := range 30 { // a billion files, if all were read
		wide[fmt.Sprint("/", i)] = strings.Repeat(fmt.Sprintf("import /%d\n", i+1), 2)
	}
	for want, files := range map[string]map[string]string{
		"import cycle, not followed: /0 -> /d/1 -> /0": {"/0": "import /d\n", "/d/1": "import /d/../0\n"},
		"nested more than 64 deep":                     deep,
		"the limit is 20000 files":                     wide,
		"and 32 MiB":                                   {"/0": strings.Repeat("import /1\n", 40), "/1": strings.Repeat("#", 1<<20)},
		"larger than the limit of 16 MiB":              {"/0": strings.Repeat("#", source.MaxSize+1)},
		"the limit is 20000 services":                  {"/0": strings.Repeat("service s /p\noverride\n", MaxServices+1)},
		":1026: a service has at most 1024":            {"/0": "service s /p\n" + numbered("file /%d r\n")},
		":1027: a service has at most 1024":            {"/0": "\nservice s /p\n" + numbered("socket %d stream 0\n")},
		`xx...xx`:                                      {"/0": strings.Repeat("x", 1<<20)},
		"the rest are not reported":                    {"/0": strings.Repeat("x\n", 2*maxProblems)},
	} {
		l := newLoader(texttest.Tree(t, files))
		l.Load("/0")
		if err := l.Problems.Err(); err == nil || !strings.Contains(err.Error(), want) || len(l.Problems) > maxProblems+1 {
			t.Errorf("want %q, got %d problems: %.200v", want, len(l.Problems), err)
		}
	}
}

func TestDeviceRefusesWhatOthersMayWrite(t *testing.T) {
	dir := texttest.Tree(t, map[string]string{"/a": action("a"), "/b": action("b")}).Dir()
	if err := os.Chmod(filepath.Join(dir, "a"), 0o664); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Mkfifo(filepath.Join(dir, "fifo"), 0o600); err != nil {
		t.Fatal(err)
	}
	l := newLoader(tree.Device())
	l.Load(dir)
	l.Load(filepath.Join(dir, "fifo"))
	equal(t, "read", events(l), "b")
	equal(t, "problems", brief(l.Problems), "0 insecure, 0 unreadable")
}
