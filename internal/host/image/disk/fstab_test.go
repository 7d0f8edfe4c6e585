package disk

import (
	"regexp"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/product"
)

func TestMountsFollowThePartitions(t *testing.T) {
	got := strings.Join(strings.Fields(string(fstabOf([]board.Partition{
		{Name: "boot", Boot: true}, {Name: "logs", Mount: "/data/logs", Writable: true}, {Name: "root", Mount: "/"},
		{Name: "misc"}, {Name: "odm", Mount: "/odm"}, {Name: "userdata", Mount: "/data", Writable: true},
	})))[7:], " ")
	want := "/dev/block/by-name/root /system ext4 ro wait,first_stage_mount /dev/block/by-name/odm /odm ext4 ro wait,first_stage_mount " +
		"/dev/block/by-name/userdata /data ext4 noatime,nosuid,nodev,errors=remount-ro wait,check,formattable,grow " +
		"/dev/block/by-name/logs /data/logs ext4 noatime,nosuid,nodev,errors=remount-ro wait,check,formattable"
	if got != want {
		t.Errorf("got %s", got)
	}
	d := &Disk{Description: new(product.Description), board: &board.Board{Hardware: "qemu", Lists: board.Lists{Partitions: []board.Partition{{Mount: "/data", Writable: true}}}}}
	for rc, added := range map[string]bool{
		"on boot\n    start mine\n": true, "on fs\n    mount tmpfs none /mnt/x\n": true,
		"on fs\n    mount_all\n": false, "on fs\n    mount ext4 /dev/block/by-name/userdata /data\n": false,
	} {
		root := fstree.Tree{"/vendor/etc/init/hw/init.qemu.rc": fstree.File(0o644, []byte(rc))}
		if err := d.AddMounts(root); err != nil || (root["/vendor/etc/init/mount_all.rc"] != nil) != added {
			t.Errorf("%q: want mount_all added: %t", rc, added)
		}
	}
	for rc, want := range map[string]string{
		"on fs\n    mount_all /vendor/etc/fstab.stick\n": "--early --late", "on property:a=b\n    mount_all\n": "--early --late",
		"on fs\n    mount_all /vendor/etc/fstab.qemu --early\n": "--late", "on fs\n    mount_all\n": "",
	} {
		text, _ := missingMounts(fstree.Tree{"/a.rc": fstree.File(0o644, []byte(rc))}, &board.Board{Hardware: "qemu"})
		if got := strings.Join(regexp.MustCompile(`--\w+`).FindAllString(text, -1), " "); got != want {
			t.Errorf("%q: got %q, want %q", rc, got, want)
		}
	}
}
