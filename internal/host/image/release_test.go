package image

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/pkg/tree"
)

func TestNothingMakesAReleaseImageDebuggable(t *testing.T) {
	const on = "# why\nro.debuggable=1\n"
	for _, c := range []struct {
		blamed  string // "" if the image is sound
		overlay files
	}{
		{"", files{"system/build.prop": on, "product/etc/unread.prop": on}},
		{"", files{"odm/etc/build.prop": on, "product/etc/build.prop": "ro.debuggable=0"}},
		{"", files{"vendor/etc/init/a.rc": "on property:ro.debuggable=1\n  setprop debug.a 1\n# setprop ro.debuggable 1\n"}},
		{"product/etc/build.prop:2", files{"product/etc/build.prop": on}},
		{"product/build.prop:1", files{"product/build.prop": "\ufeff ro.debuggable = true \r\n"}},
		{"system_ext/etc/build.prop:2", files{"system_ext/etc/build.prop": on, "vendor/build.prop": "ro.debuggable=0"}},
		{"vendor/build.prop:2", files{"vendor/build.prop": on}},
		{"system/etc/prop.default", files{"system/etc/prop.default": on}},
		{"system/build.prop:2", files{"system/build.prop": on + "ro.build.version.sdk=28\n"}},
		{"product/more:2", files{"product/etc/build.prop": "import /product/more", "product/more": on}},
		{"product/lab.prop:2", files{"product/etc/build.prop": "import /product/${ro.boot.sku}.prop", "product/lab.prop": on}},
		{"product/real:2", files{"product/etc/build.prop": "-> ../real", "product/real": on}},
		{"ramdisk/default.prop:2", files{"ramdisk/default.prop": on}},
		{"system/etc/init/a.rc:2", files{"system/etc/init/a.rc": "on early-init\n  setprop \"ro.debuggable\" \\\n 1\n"}},
		{"odm/etc/init/a:2", files{"odm/etc/init/a": "service a /bin/a\n  onrestart exec -- /bin/setprop ro.debuggable ${a}\n"}},
	} {
		overlay := folder(t, c.overlay)
		b, err := newBuilder(t.Context(), Options{Release: true, Overlays: []string{overlay}, CacheDir: t.TempDir()})
		must(t, err)
		must(t, run(t.Context(), b.readOverlays, b.addBase, b.addPartFiles, b.addOverlays))
		must(t, addProperties(b.Root, nil, buildType(true)))
		b.Root["/system/bin/init"] = b.Root["/system/build.prop"].Copy()
		must(t, b.fillRamdisk(t.Context()))
		dir := filepath.Join(t.TempDir(), "root")
		must(t, b.Root.Export(dir))
		root, err := tree.Open(dir)
		must(t, err)
		if root.Exists("/system/etc/init/hw/init.console.1.rc") {
			t.Fatal("a release image has the root console's service")
		}
		err = b.guard().CheckRelease(root)
		if (err == nil) != (c.blamed == "") || err != nil && !strings.HasPrefix(err.Error(), filepath.Join(overlay, c.blamed)+": ") {
			t.Errorf("%q: got %v, want a fault at %q", c.overlay, err, c.blamed)
		}
	}
}
