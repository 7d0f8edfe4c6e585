package firststage

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/keytest"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/qemu"
)

const signedSize = 96 << 20

// A maker signs system.img, vendor.img and late.img in dir, and adds the two vbmeta images. The device's key
// signs late and a chain to vbmeta_system, which the other key signs. That one also signs vendor's footer.
type maker func(t *testing.T, dir string)

func byAVBTool(t *testing.T, dir string) {
	tool := os.Getenv("AVBTOOL")
	if tool == "" {
		t.Skip("needs AVBTOOL=PATH, Android's avbtool.py")
	}
	cmd := exec.Command("sh", "-ec", fmt.Sprintf(`avbtool() { python3 "$AVBTOOL" "$@"; }
		for p in system vendor late; do
			avbtool add_hashtree_footer --image $p.img --partition_name $p --partition_size %d --do_not_generate_fec --key $OTHER --algorithm SHA512_RSA2048
		done
		avbtool extract_public_key --key $OTHER --output other
		avbtool make_vbmeta_image --output vbmeta_system.img --key $OTHER --algorithm SHA256_RSA2048 --include_descriptors_from_image system.img
		avbtool make_vbmeta_image --output vbmeta.img --key $OWN --algorithm SHA256_RSA2048 --include_descriptors_from_image late.img --chain_partition vbmeta_system:1:other`, signedSize))
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "OWN="+keytest.Own().File(t), "OTHER="+keytest.Other().File(t))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func byUs(t *testing.T, dir string) {
	check := func(data []byte, err error) []byte {
		if err != nil {
			t.Fatal(err)
		}
		return data
	}
	describe := func(name string) *avb.VBMeta {
		f, err := os.OpenFile(filepath.Join(dir, name+".img"), os.O_RDWR, 0)
		check(nil, err)
		defer f.Close()
		size, _ := f.Seek(0, io.SeekEnd)
		tree := avb.NewTree(name, size, nil)
		check(nil, tree.Seal(f, signedSize, keytest.Other()))
		return &avb.VBMeta{Trees: []avb.Tree{tree}}
	}
	describe("vendor")
	first := describe("late")
	first.Chains = []avb.Chain{{Partition: "vbmeta_system", Key: keytest.Other().Encoded()}}
	check(nil, os.WriteFile(dir+"/vbmeta.img", check(first.Encode(keytest.Own())), 0o644))
	check(nil, os.WriteFile(dir+"/vbmeta_system.img", check(describe("system").Encode(keytest.Other())), 0o644))
}

func TestAndroidsFlags(t *testing.T) {
	for name, sign := range map[string]maker{"our images": byUs, "avbtool's": byAVBTool} {
		t.Run(name, func(t *testing.T) { bootSigned(t, sign) })
	}
}

func bootSigned(t *testing.T, sign maker) {
	opts, dir := guesttest.Image(t, ""), t.TempDir()
	opts.Board = texttest.Dir(t, map[string]string{
		"board.toml": `format = 1
extends = "qemu-arm64"
partitions = [
  { name = "plain_system", mount = "/" }, { name = "plain_vendor", mount = "/vendor" },
  { name = "system", size_mib = 96 }, { name = "vendor", size_mib = 96 }, { name = "late", size_mib = 96 },
  { name = "vbmeta", size_mib = 1 }, { name = "vbmeta_system", size_mib = 1 },
]
[kernel]
ramdisk_modules = ["virtio_mmio", "virtio_blk", "crc32c_generic", "ext4", "dm-verity"]
`,
		"overlay/vendor/etc/fstab.qemu": `/dev/block/by-name/system /system ext4 ro wait,avb=vbmeta_system,first_stage_mount
/dev/block/by-name/vendor /vendor ext4 ro wait,avb_keys=/absent:/avb/other.avbpubkey,first_stage_mount
/dev/block/by-name/late /mnt/vendor/late ext4 ro wait,avb
tmpfs /data tmpfs nosuid defaults
`,
		"overlay/ramdisk" + avb.KeyFile: string(keytest.Own().Encoded()),
		// With this, the first stage takes the tree for Android's.
		"overlay/ramdisk/vendor/etc/selinux/plat_sepolicy_vers.txt": "30.0\n",
		"overlay/ramdisk/avb/other.avbpubkey":                       string(keytest.Other().Encoded()),
	})
	img, err := image.Build(t.Context(), guesttest.Options(opts))
	if err == nil {
		err = errors.Join(img.ExtractPartition("plain_system", dir+"/system.img"), img.ExtractPartition("plain_vendor", dir+"/vendor.img"),
			img.ExtractPartition("plain_vendor", dir+"/late.img"), hosttool.Extract(dir+"/disk", img.Disk, 0, -1))
	}
	if err != nil {
		t.Fatal(err)
	}
	sign(t, dir)
	disk, err := os.OpenFile(dir+"/disk", os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer disk.Close()
	place := func(partition, file string) {
		p, _ := img.Partition(partition)
		data, err := os.ReadFile(filepath.Join(dir, file+".img"))
		if _, writeErr := disk.WriteAt(data, p.Offset); errors.Join(err, writeErr) != nil {
			t.Fatal(err, writeErr)
		}
	}
	for _, name := range []string{"system", "vendor", "late", "vbmeta", "vbmeta_system"} {
		place(name, name)
	}
	boot := func(wait qemu.Wait) *qemu.Machine {
		card := &qemu.Prepared{Disk: disk.Name(), Kernel: img.Kernel, Ramdisk: img.Ramdisk, Cmdline: img.Cmdline}
		m, err := qemu.Boot(t.Context(), qemu.Options{Image: opts, Prepared: card, Append: "loglevel=7 androidboot.verifiedbootstate=orange", Wait: wait})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = m.Close() })
		return m
	}
	m := boot(qemu.WaitBoot)
	r, err := m.Run(t.Context(), `getenforce; grep dm- /proc/mounts | cut -d' ' -f2; for p in system vendor late; do getprop partition.$p.verified; done`)
	if want := "Enforcing\n/\n/vendor\n/mnt/vendor/late\n2\n2\n2\n"; err != nil || r.Stdout != want {
		t.Errorf("got %+v, %v\n%s", r, err, m.Tail(30))
	}
	_ = m.Close()

	// A sound signature, but not by the key that the chain names
	place("vbmeta_system", "vbmeta")
	if _, _, err := boot(qemu.WaitNone).WaitLog(t.Context(), 0, regexp.MustCompile(`fatal: .*/vbmeta_system: .* wrong key`).MatchString); err != nil {
		t.Error(err)
	}

	// What `fastboot --disable-verity` does
	const flagsEnd = 123
	p, _ := img.Partition("vbmeta")
	if _, err := disk.WriteAt([]byte{1}, p.Offset+flagsEnd); err != nil {
		t.Fatal(err)
	}
	m = boot(qemu.WaitBoot)
	if r, err := m.Run(t.Context(), "grep -c dm- /proc/mounts"); err != nil || r.Stdout != "0\n" {
		t.Errorf("got %+v, %v\n%s", r, err, m.Tail(30))
	}
}
