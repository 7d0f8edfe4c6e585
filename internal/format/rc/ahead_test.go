package rc

import (
	"os"
	"reflect"
	"testing"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestReadingAheadChangesNothing(t *testing.T) {
	root := texttest.Tree(t, map[string]string{
		"system/etc/init/hw/init.rc": "import /vendor/etc/init/b.rc\nservice a /a\n",
		"system/etc/init/bad.rc":     "\x00",
		"vendor/etc/init/b.rc":       "service b /b\n",
	})
	load := func(ahead *Ahead) *Loader {
		l := NewLoader(Settings{Root: root, IDs: new(ids.Table), Property: func(string) string { return "" }, Ahead: ahead})
		l.LoadBoot()
		return l
	}
	ahead := new(Ahead)
	ahead.Run(root)
	want, got := load(nil), load(ahead)
	if !reflect.DeepEqual(got.Services, want.Services) || !reflect.DeepEqual(got.Problems, want.Problems) || len(got.Problems) != 2 {
		t.Errorf("got %v and %v, want %v and %v", got.Services, got.Problems, want.Services, want.Problems)
	}
	if err := os.WriteFile(root.Path("/vendor/etc/init/b.rc"), []byte("service c /c\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	if got.Load("/vendor/etc/init/b.rc"); got.byName["c"] == nil {
		t.Error("a load after the boot's got the old text")
	}
}
