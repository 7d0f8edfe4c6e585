package plug

import (
	"errors"
	"io"
	"os"
	"testing"

	"github.com/seinit/seinit/internal/linux/klog"
)

func TestNodesComeAndGoWithTheirFolder(t *testing.T) {
	dir, seen := t.TempDir()+"/serial", make(chan []Node)
	Watch(klog.New("init", io.Discard), dir+"/*/gps*", func(nodes []Node) { seen <- nodes })
	for range 2 {
		if nodes := <-seen; nodes != nil {
			t.Fatalf("got %v", nodes)
		}
		if err := errors.Join(os.MkdirAll(dir+"/by-id", 0o755), os.WriteFile(dir+"/by-id/modem", nil, 0o600), os.WriteFile(dir+"/by-id/gps0", nil, 0o600)); err != nil {
			t.Fatal(err)
		}
		if nodes := <-seen; len(nodes) != 1 || nodes[0].Path != dir+"/by-id/gps0" {
			t.Fatalf("got %v", nodes)
		}
		if err := os.RemoveAll(dir); err != nil {
			t.Fatal(err)
		}
	}
}
