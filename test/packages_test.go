package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/sbom"
	"github.com/seinit/seinit/internal/host/product"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

func TestWholePackages(t *testing.T) {
	t.Parallel()
	dir := t.TempDir() // for its lock
	if err := os.CopyFS(dir, os.DirFS("testdata/packages")); err != nil {
		t.Fatal(err)
	}
	opts := guesttest.Options(guesttest.Image(t, ""))
	opts.Use(must(product.Load(dir)), true)
	guesttest.ScriptOn(t, "testdata/packages/sample.txtar", qemu.ImageOf(opts))

	opts.Release = true
	img, err := image.Build(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	bill := string(must(os.ReadFile(filepath.Join(filepath.Dir(img.Disk), sbom.ListFile))))
	_, whole, _ := strings.Cut(string(must(os.ReadFile(filepath.Join(dir, product.LockName)))), "\n@")
	names := strings.Fields(whole)
	if len(names) < 20 {
		t.Fatalf("the lock has only %q", names)
	}
	for _, name := range names[1:] {
		if !strings.Contains(bill, `"pkg:deb/debian/`+name+"@") {
			t.Errorf("the bill of materials lacks %s", name)
		}
	}
}
