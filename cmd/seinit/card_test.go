package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

// TestFlashedUDOOCardBoots goes from the sources to a card, and boots QEMU's
// i.MX6 from what a boot loader would find on that card.
func TestFlashedUDOOCardBoots(t *testing.T) {
	t.Parallel()
	udoo, dir := guesttest.Image(t, "udoo"), t.TempDir()
	for _, command := range [][]string{
		{guesttest.Seinit(t), "build", "--board", "udoo", "--debian", udoo.Debian, "-o", "built"},
		{"truncate", "--size", "1G", "card"},
		{guesttest.Seinit(t), "flash", "--yes", "built", "card"},
	} {
		cmd := exec.CommandContext(t.Context(), command[0], command[1:]...)
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", command, err, out)
		}
	}
	prepared := bootFilesOf(t, filepath.Join(dir, "card"))
	prepared.DeviceTree = filepath.Join(dir, "built", "qemu.dtb")

	m, err := qemu.Boot(t.Context(), qemu.Options{
		Image: udoo, Prepared: prepared, Append: "loglevel=7 printk.time=1 sysctl.kernel.printk_ratelimit=0",
	})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	r, err := m.Run(t.Context(), `getenforce; getprop ro.hardware; readlink /dev/block/by-name/system
		set -- $(df -m /data | tail -n 1); echo $2`)
	// On the board itself the card is mmcblk2. /data was built with 63 MiB.
	want := regexp.MustCompile(`^Enforcing\nudoo\n/dev/block/mmcblk3p2\n5\d\d\n$`)
	if err != nil || !want.MatchString(r.Stdout) {
		t.Errorf("got %+v, %v; want %s", r, err, want)
	}
	if err := m.PowerOff(t.Context()); err != nil {
		t.Errorf("%v\n%s", err, m.Tail(40))
	}
	for _, denial := range m.Denials() {
		t.Error(denial)
	}
}

// bootFilesOf takes what extlinux.conf names from a card's boot partition.
func bootFilesOf(t *testing.T, card string) *qemu.Prepared {
	t.Helper()
	f, err := os.Open(card)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	table, err := gpt.Read(f)
	if err != nil {
		t.Fatal(err)
	}
	boot, part := card+".boot", table.Find("boot")
	if err := hosttool.Extract(boot, card, part.Offset, part.Size); err != nil {
		t.Fatal(err)
	}
	read := func(name string) string {
		data, err := hosttool.Run(t.Context(), "debugfs", "-R", "cat "+name, boot)
		if err != nil || data == "" {
			t.Fatalf("the boot partition has no %s: %v", name, err)
		}
		return data
	}
	config := read("/extlinux/extlinux.conf")
	entry := regexp.MustCompile(`(?s)kernel (\S+).*initrd (\S+).*append ([^\n]+)`).FindStringSubmatch(config)
	if entry == nil {
		t.Fatalf("no entry in\n%s", config)
	}
	p := &qemu.Prepared{Disk: card, Kernel: card + ".kernel", Ramdisk: card + ".ramdisk", Cmdline: entry[3]}
	for file, name := range map[string]string{p.Kernel: entry[1], p.Ramdisk: entry[2]} {
		if err := os.WriteFile(file, []byte(read(name)), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return p
}
