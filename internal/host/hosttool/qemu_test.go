package hosttool

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestQEMUVersions(t *testing.T) {
	for _, c := range []struct{ has, need, want string }{
		{"6.2.0 (Debian 1:6.2+dfsg-2ubuntu6)", "6.0", "this needs QEMU 7.2 or later, and the host has QEMU 6.2"},
		{"7.2.22 (Debian 1:7.2+dfsg-7+deb12u18)", "7.2", "<nil>"},
		{"9.2.0", "10.0", "this needs QEMU 10.0 or later, and the host has QEMU 9.2"},
		{"10.0.3", "9.1", "<nil>"},
		{"10.0.3", "ten", `"ten" is not a version of QEMU, such as 10.0`},
	} {
		dir := t.TempDir()
		t.Setenv("PATH", dir)
		if err := os.WriteFile(filepath.Join(dir, "qemu-system-aarch64"), []byte("#!/bin/sh\necho 'QEMU emulator version "+c.has+"'\n"), 0o755); err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(NeedQEMU(t.Context(), c.need)); got != c.want {
			t.Errorf("%s for %s: got %s", c.has, c.need, got)
		}
	}
}
