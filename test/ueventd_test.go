package test

import (
	"path/filepath"
	"testing"

	"github.com/seinit/seinit/internal/testkit/guesttest"
)

// An image's ueventd is a link to init. This runs the program of its own.
func TestUeventdAsItsOwnProgram(t *testing.T) {
	t.Parallel()
	img, dir := guesttest.Image(t, ""), t.TempDir()
	goBuild(t, filepath.Join(dir, "system/bin/ueventd"), "../cmd/ueventd")
	img.Overlays = []string{dir}
	guesttest.ScriptOn(t, "testdata/programs/ueventd.txtar", img)
}
