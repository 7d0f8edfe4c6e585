package test

import (
	"flag"
	"testing"

	"github.com/seinit/seinit/internal/testkit/guesttest"
)

var boardFlag = flag.String("board", "", "run TestScripts on this `board`")

func TestScripts(t *testing.T) {
	t.Parallel()
	guesttest.Scripts(t, "testdata/*.txtar", *boardFlag)
}

// TestCore runs the core script on the boards and policy layouts that TestScripts leaves out.
func TestCore(t *testing.T) {
	t.Parallel()
	for name, variant := range map[string]struct{ board, policy string }{
		"qemu-arm": {board: "qemu-arm"}, "udoo": {board: "udoo"},
		"split": {policy: "split"}, "monolithic": {policy: "monolithic"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			img := guesttest.Image(t, variant.board)
			img.Policy = variant.policy
			guesttest.ScriptOn(t, "testdata/core.txtar", img)
		})
	}
	// guesttest gives that board Debian 12, which every QEMU can drive.
	t.Run("udoo-trixie", func(t *testing.T) {
		t.Parallel()
		guesttest.NeedQEMU(t, "8.1")
		img := guesttest.Image(t, "udoo")
		img.Debian = "trixie"
		guesttest.ScriptOn(t, "testdata/core.txtar", img)
	})
}
