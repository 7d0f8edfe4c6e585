package hosttool

import (
	"strings"
	"testing"
)

func TestMissingProgramIsNamedWithItsPackage(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	_, err := Run(t.Context(), "qemu-system-aarch64")
	if err == nil || !strings.HasPrefix(err.Error(), "qemu-system-aarch64 is not installed") || !strings.HasSuffix(err.Error(), "install qemu-system-arm m4 checkpolicy secilc") {
		t.Errorf("got %v", err)
	}
	if _, err := Find("mke2fs"); err != nil {
		t.Errorf("without sbin in PATH: %v", err)
	}
}
