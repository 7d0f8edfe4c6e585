package rc

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func loadRelease(t *testing.T, api int, files map[string]string) *Loader {
	files["/system/build.prop"] = fmt.Sprint("ro.build.version.sdk=", api)
	l := newLoader(texttest.Tree(t, files))
	l.LoadBoot()
	return l
}

func TestFolderOrderOfEachRelease(t *testing.T) {
	for api, want := range map[int]string{
		27: "system vendor* odm* product",
		28: "system product odm* vendor*",
		30: "system product odm* vendor*",
		31: "system vendor* odm* product",
	} {
		files := map[string]string{"/init.rc": ""}
		for _, partition := range []string{"system", "vendor", "odm", "product"} {
			files["/"+partition+"/etc/init/a.rc"] = action(partition)
		}
		equal(t, fmt.Sprint("API ", api), events(loadRelease(t, api, files)), want)
	}
}

func TestExtraArguments(t *testing.T) {
	const text = "on boot\n write /f 1 2\n exec /p a b\nservice s /p\n disabled now\n onrestart start a b\n user root system\n"
	l := loadRelease(t, 23, map[string]string{"/init.rc": text})
	s, commands := l.Services[0], slices.Collect(l.Actions[0].Commands())
	equal(t, "commands", [][]string{commands[0].Args, commands[1].Args, slices.Collect(s.OnRestart.Commands(s.File))[0].Args},
		[][]string{{"write", "/f", "1"}, {"exec", "/p", "a", "b"}, {"start", "a"}})
	equal(t, "disabled, and unsafe for its user", []bool{s.Disabled, s.Unsafe != ""}, []bool{true, true})
	equal(t, "problems", len(l.Problems), 4)

	l = loadRelease(t, 24, map[string]string{"/init.rc": text})
	equal(t, "what Android 7 takes", []int{len(slices.Collect(l.Actions[0].Commands())), len(l.Services[0].OnRestart)}, []int{1, 0})
}

func TestWhatTheVendorMayWatch(t *testing.T) {
	for api, allowed := range map[release.API]string{release.Android9: "ro.bootmode", release.Android11: "public"} {
		l := NewLoader(Settings{
			Profile: release.Android(api), Property: func(string) string { return "true" }, VendorMayRead: func(name string) bool { return name == "public" },
		})
		for _, name := range []string{"vendor.a", "init.svc.vendor.a", "ro.bootmode", "public", "secret"} {
			equal(t, fmt.Sprint(name, " at API level ", api), l.vendorMayWatch(name), name == allowed || strings.Contains(name, "vendor."))
		}
	}
}

func TestAndroid15IsNotOurImage(t *testing.T) {
	root := texttest.Tree(t, map[string]string{"system/etc/init/hw/init.rc": "import /linked.rc\non boot\n chroot /a\n setenforce 0\n", "a.rc": ""})
	if err := os.Symlink("a.rc", root.Path("/linked.rc")); err != nil {
		t.Fatal(err)
	}
	for profile, want := range map[release.Profile]string{{}: "", release.Detect(root): "3 release, 4 release, 1 insecure"} {
		l := NewLoader(Settings{Root: root, Profile: profile, Property: property})
		l.LoadBoot()
		equal(t, "problems", brief(l.Problems), want)
	}
}
