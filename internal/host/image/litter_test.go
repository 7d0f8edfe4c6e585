package image

import (
	"os"
	"slices"
	"testing"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

func TestLitterIsLeftOut(t *testing.T) {
	files := map[string]string{"etc/x.rc": "", "etc/.profile": "", "empty/.gitkeep": "", "etc/.#x.rc": "-> me@host.42"}
	for _, name := range []string{"etc/.x.rc.swp", "etc/x.rc~", "etc/#x.rc#", "etc/._x.rc", "etc/x.rc.orig", ".DS_Store", ".gitignore", ".github/a/b", "__MACOSX/a", "etc/Thumbs.db"} {
		files[name] = "\x00"
	}
	dir, tree := folder(t, files), fstree.New()
	must(t, copyOverlay(tree, board.Overlay{Name: dir, FS: os.DirFS(dir), Dir: dir}))
	if got, want := tree.Paths(), []string{"/", "/empty", "/etc", "/etc/.profile", "/etc/x.rc"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
