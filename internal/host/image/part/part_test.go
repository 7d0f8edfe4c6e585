package part

import (
	"io/fs"
	"os"
	"path"
	"slices"
	"testing"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/instrument/testagent"
	"github.com/seinit/seinit/internal/toolbox"
	"github.com/seinit/seinit/rootfs"
)

func TestPartsNameWhatExists(t *testing.T) {
	dirs, _ := fs.Glob(rootfs.FS, "parts/*")
	for _, dir := range dirs {
		if !slices.ContainsFunc(all(), func(p Part) bool { return p.Dir == dir }) {
			t.Errorf("%s has no part.toml", dir)
		}
	}
	for _, p := range all() {
		if _, err := fs.Stat(rootfs.FS, path.Join(p.Dir, p.Overlay)); err != nil {
			t.Error(err)
		}
		for _, name := range p.Programs {
			if _, err := os.Stat("../../../../cmd/" + name); err != nil {
				t.Errorf("%s: %v", p.Dir, err)
			}
		}
	}
}

func TestEveryImageHasTheToolboxAndThePacketModules(t *testing.T) {
	var links, copies, programs, modules []string
	for _, p := range Select(nil) {
		links, copies, programs = append(links, p.Commands["toolbox"]...), append(copies, p.Copies["toolbox"]...), append(programs, p.Programs...)
		modules = append(modules, p.Modules[packetcontexts.ModuleDir]...)
	}
	for _, c := range append(toolbox.Commands(), testagent.Command) {
		list := &links
		if c.Daemon {
			list = &copies
		}
		if i := slices.Index(*list, c.Name); i >= 0 {
			*list = slices.Delete(*list, i, i+1)
		} else if !slices.Contains(programs, c.Name) {
			t.Errorf("no part.toml has the command %s (with a domain of its own: %v)", c.Name, c.Daemon)
		}
	}
	if len(links)+len(copies) > 0 {
		t.Errorf("the toolbox lacks %v %v", links, copies)
	}
	if !slices.Equal(modules, packetcontexts.Modules()) {
		t.Errorf("the image has the modules %v, and init loads %v", modules, packetcontexts.Modules())
	}
}

func TestConditions(t *testing.T) {
	facts := []string{"adb", "file:/vendor/apex"}
	for condition, want := range map[string]bool{
		"adb": true, "!adb": false, "ab": false, "!ab": true, "ab|adb": true, "ab|!adb": false, "file:/*/apex": true, "file:/apex": false,
	} {
		if holds(condition, facts) != want {
			t.Errorf("%s: want %v", condition, want)
		}
	}
}
