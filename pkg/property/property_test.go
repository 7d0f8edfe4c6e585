package property_test

import (
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/pkg/property"
)

// The tests of the service use this package for all that needs a live init.

func TestReadsWhatAndroidsInitWrote(t *testing.T) {
	const dir = "/dev/__properties__/"
	files := map[string]string{}
	for _, name := range []string{"property_info", "properties_serial", "u:object_r:debug_prop:s0", "u:object_r:exported2_default_prop:s0"} {
		files[dir+name] = string(proptest.Raw(t, strings.ReplaceAll(name, ":", "_")))
	}
	root := proptest.Tree(t, files)
	c := property.Client{Root: root.Dir()}

	list, err := c.List()
	if err != nil {
		t.Fatal(err)
	}
	listed := map[string]bool{}
	for _, p := range list {
		listed[p.Name] = true
	}
	types := proptest.Getprop(t, "-T")
	for name, context := range proptest.Getprop(t, "-Z") {
		if got, err := c.Label(name); got != (property.Label{Context: context, Type: types[name]}) || err != nil {
			t.Errorf("%s is %v, %v", name, got, err)
		}
		if want := files[dir+context] != ""; listed[name] != want {
			t.Errorf("%s is listed: %v", name, listed[name])
		}
	}
	for name, want := range map[string]string{"ro.build.version.sdk": "30", "debug.atrace.tags.enableflags": "0", "debug.unset": ""} {
		if got, err := c.Get(name); got != want || err != nil {
			t.Errorf("%s is %q, %v; want %q", name, got, err, want)
		}
	}

	if err := os.Chmod(root.Path(dir+"property_info"), 0o666); err != nil {
		t.Fatal(err)
	}
	if _, err := (&property.Client{Root: root.Dir()}).Get("debug.x"); err == nil {
		t.Error("an index that anyone could write was trusted")
	}
}
