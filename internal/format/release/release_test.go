package release

import (
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/tree"
)

func TestLevel(t *testing.T) {
	const prop, selinux = "system/build.prop", "system/etc/selinux/"
	for name, c := range map[string]struct {
		files map[string]string
		want  API
	}{
		"empty":               {nil, Latest},
		"stated":              {map[string]string{prop: "#ro.build.version.sdk=19\n ro.build.version.sdk = 31\r\n"}, Android12},
		"stated beats layout": {map[string]string{prop: "ro.build.version.sdk=27", "init.rc": "", "file_contexts": ""}, 27},
		"not a number":        {map[string]string{prop: "ro.build.version.sdk=Q"}, Latest},
		"both main files":     {map[string]string{"init.rc": "", "system/etc/init/hw/init.rc": ""}, Latest},
		"ramdisk of 6":        {map[string]string{"init.rc": "", "file_contexts": ""}, Android6},
		"ramdisk of 7":        {map[string]string{"init.rc": "", "file_contexts.bin": ""}, Android7},
		"layout of 9":         {map[string]string{"init.rc": "", selinux + "plat_file_contexts": ""}, Android9},
		"layout of 10":        {map[string]string{"init.rc": "", selinux + "plat_file_contexts": "", selinux + "plat_sepolicy_and_mapping.sha256": ""}, Android10},
	} {
		root, err := tree.Open(texttest.Dir(t, c.files))
		if err != nil {
			t.Fatal(err)
		}
		if got := Detect(root).Level(); got != int(c.want) {
			t.Errorf("%s: API level %d, want %d", name, got, c.want)
		}
	}
}

func TestOnlyOurImageIsOwn(t *testing.T) {
	const prop, vendor, marker = "system/build.prop", "vendor/etc/selinux/plat_sepolicy_vers.txt", "system/etc/seinit/image"
	for name, c := range map[string]struct {
		files map[string]string
		own   bool
	}{
		"our image":                      {map[string]string{marker: "", vendor: "1.0\n"}, true},
		"our ramdisk":                    {map[string]string{marker: "", "init": ""}, true},
		"ours with Android's build.prop": {map[string]string{marker: "", prop: "ro.build.version.sdk=35"}, true},
		"ours with Android's policy":     {map[string]string{marker: "", vendor: "30.0\n"}, false},
		"Android 15":                     {map[string]string{prop: "ro.build.version.sdk=35", vendor: "202404\n"}, false},
		"Android 15 with no vendor":      {map[string]string{"system/etc/init/hw/init.rc": ""}, false},
		"Android's ramdisk":              {map[string]string{"init": "", "system/etc/ramdisk/build.prop": "ro.bootimage.build.id=x"}, false},
	} {
		root, err := tree.Open(texttest.Dir(t, c.files))
		if err != nil {
			t.Fatal(err)
		}
		if got := Detect(root).Own(); got != c.own {
			t.Errorf("%s: Own() = %v", name, got)
		}
	}
}
