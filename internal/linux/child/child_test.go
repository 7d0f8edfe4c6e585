package child

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/linux/klog"
)

func TestRun(t *testing.T) {
	for script, want := range map[string]string{
		"echo out; echo err >&2; exit 4": "4 8 <nil>",
		"head -c 1000000 /dev/zero":      "0 65536 <nil>",
		"kill -9 $$":                     "-1 0 /bin/sh died: killed",
	} {
		status, output, err := Run(klog.New("test", io.Discard), []string{"/bin/sh", "-c", script})
		if got := fmt.Sprint(status, len(output), err); got != want {
			t.Errorf("%s: got %s, want %s", script, got, want)
		}
	}
}

func TestHandler(t *testing.T) {
	for _, c := range []struct {
		script  string
		timeout time.Duration
		want    string
	}{
		{"echo $FIRMWARE; echo hm >&2", time.Hour, "a.bin|hm|<nil>"},
		{"exit 3", time.Hour, "||/bin/sh exited with status 3"},
		{"exec sleep 3600", time.Millisecond, "||/bin/sh gave no answer in 1ms"},
	} {
		file := filepath.Join(t.TempDir(), "handler")
		if err := os.WriteFile(file, []byte(c.script), 0o644); err != nil {
			t.Fatal(err)
		}
		stdout, stderr, err := Handler{"/bin/sh " + file, uint32(os.Getuid()), uint32(os.Getgid())}.Run(klog.New("test", io.Discard), []string{"FIRMWARE=a.bin"}, c.timeout)
		if got := fmt.Sprintf("%s|%s|%v", stdout, stderr, err); got != c.want {
			t.Errorf("%s: got %s, want %s", c.script, got, c.want)
		}
	}
}
