package firststage

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/super"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/supertest"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/qemu"
)

var dynamicBoard = map[string]string{
	"board.toml": `format = 1
extends = "qemu-arm64"
partitions = [
  { name = "system", mount = "/" },
  { name = "vendor", mount = "/vendor" },
  { name = "super", size_mib = 96 },
  { name = "userdata", mount = "/data", size_mib = 16, writable = true },
]
[kernel]
ramdisk_modules = ["virtio_mmio", "virtio_blk", "crc32c_generic", "ext4", "dm-mod", "dm-zero"]
`,
	"overlay/vendor/etc/fstab.qemu": `system /system ext4 ro wait,logical,slotselect,first_stage_mount
vendor /vendor ext4 ro wait,logical,slotselect,first_stage_mount
late /mnt/vendor/late ext4 defaults wait,logical
/dev/block/by-name/userdata /data ext4 nosuid,nodev wait
`,
}

// TestDynamicPartitions moves an image's system and vendor into its super partition, and boots it from there.
func TestDynamicPartitions(t *testing.T) {
	opts := guesttest.Image(t, "")
	opts.Board = texttest.Dir(t, dynamicBoard)
	img, err := image.Build(t.Context(), guesttest.Options(opts))
	if err != nil {
		t.Fatal(err)
	}
	disk, err := os.ReadFile(img.Disk)
	if err != nil {
		t.Fatal(err)
	}
	content := func(name string) []byte { p, _ := img.Partition(name); return disk[p.Offset:][:p.Size] }
	system, vendor, holder := content("system"), content("vendor"), content("super")
	next := uint64(supertest.FirstSector)
	place := func(data []byte) super.Extent {
		e := super.Extent{Start: next, Sectors: uint64(copy(holder[next*super.SectorSize:], data)) / super.SectorSize}
		next += e.Sectors
		return e
	}
	tail, head := place(system[1<<20:]), place(system[:1<<20]) // out of order
	copy(holder, supertest.Start(uint64(len(holder)),
		super.Partition{Name: "system_a"},
		super.Partition{Name: "system_b", ReadOnly: true, Extents: []super.Extent{head, tail, {Sectors: 8, Zero: true}}},
		super.Partition{Name: "vendor_b", ReadOnly: true, Extents: []super.Extent{place(vendor)}},
		super.Partition{Name: "off", Disabled: true, Extents: []super.Extent{{Sectors: 8, Zero: true}}},
		super.Partition{Name: "late", Extents: []super.Extent{place(vendor)}},
	))
	clear(system)
	clear(vendor)
	boot := func(wait qemu.Wait) *qemu.Machine {
		card := &qemu.Prepared{Disk: filepath.Join(t.TempDir(), "card"), Kernel: img.Kernel, Ramdisk: img.Ramdisk, Cmdline: img.Cmdline}
		if err := os.WriteFile(card.Disk, disk, 0o644); err != nil {
			t.Fatal(err)
		}
		m, err := qemu.Boot(t.Context(), qemu.Options{Image: opts, Prepared: card, Append: "loglevel=7 androidboot.slot_suffix=_b", Wait: wait})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = m.Close() })
		return m
	}

	// Only the backup of slot b's table is left.
	clear(holder[supertest.At(0):supertest.At(3)])
	m := boot(qemu.WaitBoot)
	r, err := m.Run(t.Context(), `getenforce; echo $(ls /dev/block/mapper); grep dm- /proc/mounts | cut -d' ' -f1,2; echo $(cat /sys/block/dm-?/ro)`)
	want := "Enforcing\nlate system_b vendor_b\n/dev/block/dm-0 /\n/dev/block/dm-1 /vendor\n/dev/block/dm-2 /mnt/vendor/late\n1 1 0\n"
	if err != nil || r.Stdout != want {
		t.Errorf("got %+v, %v", r, err)
	}
	if err := m.PowerOff(t.Context()); err != nil || len(m.Denials()) > 0 || !strings.Contains(strings.Join(m.FullLog(), "\n"), "is missing; using its backup") {
		t.Errorf("%v, denials %q\n%s", err, m.Denials(), m.Tail(40))
	}

	holder[supertest.At(3)+130]++
	cause := regexp.MustCompile(`fatal: .*fstab.qemu:1: cannot map .*/super: the table .* is missing, and its backup .* has a wrong checksum`)
	if _, _, err := boot(qemu.WaitNone).WaitLog(t.Context(), 0, cause.MatchString); err != nil {
		t.Error(err)
	}
}
