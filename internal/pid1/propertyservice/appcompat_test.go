package propertyservice

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/seinit/seinit/internal/format/property/store"
	"github.com/seinit/seinit/pkg/property"
)

func TestAppcompatOverride(t *testing.T) {
	if newRig(t, map[string]string{"/system/build.prop": "ro.build.version.sdk=33\n"}).root.Exists(overrideDir) {
		t.Error("Android 13 has a second set of areas")
	}
	r := newRig(t, map[string]string{"/system/build.prop": "ro.build.version.sdk=34\nro.a=real\nro.appcompat_override.ro.a=shown\nro.b=real\n"})
	for _, set := range [][2]string{{"ro.appcompat_override.ro.b", "late"}, {"debug.plain", "1"}, {"ro.appcompat_override.debug.x", "fixed"}, {"debug.x", "real"}} {
		must(t, r.Set(set[0], set[1]))
	}
	// Zygote mounts the second set over the first.
	app := property.Client{Root: t.TempDir()}
	must(t, os.CopyFS(filepath.Join(app.Root, store.Dir), os.DirFS(r.root.Path(overrideDir))))
	for name, want := range map[string][2]string{"ro.a": {"real", "shown"}, "ro.b": {"real", "late"}, "debug.plain": {"1", "1"}, "debug.x": {"real", "fixed"}} {
		if got, err := app.Get(name); err != nil || [2]string{r.Get(name), got} != want {
			t.Errorf("%s is %q, and for an app %q, %v; want %q", name, r.Get(name), got, err, want)
		}
	}
}
