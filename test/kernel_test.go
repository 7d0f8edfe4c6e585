package test

import (
	"flag"
	"testing"

	"github.com/seinit/seinit/internal/testkit/guesttest"
)

var kernelFlag = flag.String("kernel", "", "run TestKernel on the kernel at this `path`")

func TestKernel(t *testing.T) {
	if *kernelFlag == "" {
		t.Skip("needs a kernel: make test-kernel KERNEL=PATH")
	}
	img := guesttest.Image(t, "")
	img.Kernel = *kernelFlag
	guesttest.ScriptOn(t, "testdata/kernel/kernel.txtar", img)
}
