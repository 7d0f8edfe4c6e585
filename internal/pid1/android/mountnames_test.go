package android

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/seinit/seinit/internal/format/release"
)

func TestBlockNamesFollowTheRelease(t *testing.T) {
	sys := t.TempDir()
	for link, target := range map[string]string{
		"dev/block/8:5":                          "../../devices/ufs/block/sda/sda5",
		"dev/block/179:2":                        "../../devices/mmc/block/mmcblk0/mmcblk0p2",
		"dev/block/7:0":                          "../../devices/virtual/block/loop0",
		"dev/block/253:1":                        "../../devices/virtual/block/dm-1",
		"devices/virtual/block/dm-1/slaves/dm-0": "../../dm-0",
		"devices/virtual/block/dm-0/slaves/sda5": "../../../../ufs/block/sda/sda5",
	} {
		link = filepath.Join(sys, link)
		if err := errors.Join(os.MkdirAll(filepath.Dir(link), 0o755), os.Symlink(target, link)); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		numbers string
		api     release.API
		want    map[string]string
	}{
		{"8:5", release.Android9, nil},
		{"8:5", release.Android11, map[string]string{"blk": "sda"}},
		{"179:2", release.Android11, nil},
		{"253:1", release.Android12, map[string]string{"blk": "dm-1"}},
		{"7:0", release.Android13, nil},
		{"179:2", release.Android13, map[string]string{"dev": "mmcblk0p2", "blk": "mmcblk0p2", "rootdisk": "mmcblk0"}},
		{"253:1", release.Android13, map[string]string{"dev": "dm-1", "blk": "sda5", "rootdisk": "sda"}},
		{"7:0", release.Android15, nil},
		{"0:0", release.Android15, nil},
	} {
		if got := blockNames(sys, c.numbers, release.Android(c.api)); !maps.Equal(got, c.want) {
			t.Errorf("%s at API level %d: %v, want %v", c.numbers, c.api, got, c.want)
		}
	}
}
