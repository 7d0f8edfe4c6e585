package devices

import (
	"bytes"
	"encoding/binary"
	"path"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/ueventdrc"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/uevent"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

const (
	mmc = "/devices/platform/soc/1.sdhci/mmc0:1/block/mmcblk0"
	pci = "/devices/pci0000:00/0000:00:1f.2/ata1/block/sda"
)

func newPlanner(t testing.TB, cmdline string) *Planner {
	conf, problems := ueventdrc.Parse("f", `
subsystem sound
    devname uevent_devpath
    dirname /dev/snd
subsystem dvb
    devname uevent_devname
subsystem uio
    devname sys_name
    dirname /dev/uio
driver camera
    devname uevent_devpath
    dirname /dev/cameras
`, new(ids.Table))
	if problems != nil {
		t.Fatal(problems)
	}
	sys := texttest.Dir(t, map[string]string{
		"devices/platform/soc/subsystem":                "-> ../../../bus/platform",
		"devices/platform/soc/1.sdhci/subsystem":        "-> ../../../../bus/platform",
		"devices/platform/soc/1.sdhci/mmc0:1/subsystem": "-> ../../../../../bus/mmc",
		"devices/virtual/block/dm-0/dm/name":            "../root\n",
		"devices/virtual/block/dm-0/dm/uuid":            "u-1\n",
		"devices/usb1/subsystem":                        "-> ../../bus/usb",
		"devices/sd/mmc1:1/type":                        "SD\n",
		"devices/scsi/block/sdc/removable":              "1\n",
		"devices/uio0/name":                             "../fpga\n",
		"devices/video0/device/driver":                  "-> ../../../bus/usb/drivers/camera",
	})
	return &Planner{uevent.Sysfs(sys), conf, NewBoot(bootparams.Params{Cmdline: bootparams.ParseCmdline(cmdline)}), func() string { return "-id" }, true}
}

func names(p *Planner, e uevent.Event) string {
	e.HasNode = true
	nodes, err := p.Plan(e)
	if err != nil {
		return "error"
	}
	var all []string
	for _, n := range nodes {
		all = append(all, n.Names()...)
	}
	return strings.Join(all, " ")
}

func TestCharacterNames(t *testing.T) {
	p := newPlanner(t, "")
	for e, want := range map[uevent.Event]string{
		{Path: "/devices/tun", Subsystem: "misc", DevName: "net/tun"}:        "/dev/tun",
		{Path: "/devices/ashmem", Subsystem: "misc", DevName: "ashmem"}:      "/dev/ashmem /dev/ashmem-id",
		{Path: "/devices/x", Subsystem: "misc", DevName: "dm-user/x"}:        "/dev/dm-user/x",
		{Path: "/devices/1-1", Subsystem: "usb", DevName: "bus/usb/001/002"}: "/dev/bus/usb/001/002",
		{Path: "/devices/2-1", Subsystem: "usb", Minor: 130}:                 "/dev/bus/usb/002/003",
		{Path: "/devices/usbmon0", Subsystem: "usbmon"}:                      "",
		{Path: "/devices/pcm0", Subsystem: "sound", DevName: "snd/other"}:    "/dev/snd/pcm0",
		{Path: "/devices/d", Subsystem: "dvb", DevName: "dvb/0/demux"}:       "/dev/dvb/0/demux",
		{Path: "/devices/uio0", Subsystem: "uio"}:                            "/dev/uio/.._fpga",
		{Path: "/devices/video0", Subsystem: "video4linux"}:                  "/dev/video0 /dev/cameras/video0",
		{Path: "/devices/d", Subsystem: "dvb", DevName: "../system/bin/sh"}:  "error",
		{Path: "/devices/1-1", Subsystem: "usb", DevName: "/etc/x"}:          "error",
	} {
		if got := names(p, e); got != want {
			t.Errorf("%+v: got %q, want %q", e, got, want)
		}
	}
}

func TestBlockNames(t *testing.T) {
	const host = "platform/soc/1.sdhci/"
	for _, c := range []struct{ cmdline, path, partition, want string }{
		{"", mmc + "/mmcblk0p1", "system", "mmcblk0p1 " + host + "by-name/system " + host + "mmcblk0p1"},
		{"", mmc + "/mmcblk0p1", "../a b", "mmcblk0p1 " + host + "by-name/.._a_b " + host + "mmcblk0p1"},
		{"", mmc + "/mmcblk0p1", "..", "mmcblk0p1 " + host + "by-name/__ " + host + "mmcblk0p1"},
		{"androidboot.boot_devices=x,soc/1.sdhci", mmc + "/mmcblk0p1", "s", "mmcblk0p1 " + host + "by-name/s by-name/s " + host + "mmcblk0p1"},
		{"androidboot.boot_devices=soc/1.sdhci androidboot.partition_map=mmcblk0,all", mmc, "", "mmcblk0 by-name/mmcblk0 by-name/all " + host + "mmcblk0"},
		{"androidboot.boot_devices=soc/1.sdhci", pci + "/sda1", "s", "sda1 pci/pci0000:00/0000:00:1f.2/by-name/s pci/pci0000:00/0000:00:1f.2/sda1"},
		{"androidboot.boot_devices=x", "/devices/usb1/1-1/host0/block/sdb", "", "sdb removable/sdb"},
		{"androidboot.boot_devices=x", "/devices/sd/mmc1:1/block/mmcblk1", "", "mmcblk1 removable/mmcblk1"},
		{"androidboot.boot_devices=x", "/devices/scsi/block/sdc", "", "sdc removable/sdc"},
		{"", "/devices/usb1/1-1/host0/block/sdb", "", "sdb"}, // it may be the boot device
		{"", "/devices/vbd-768/block/xvda", "", "xvda vbd/768/xvda"},
		{"", "/devices/virtual/block/dm-0", "", "dm-0 mapper/.._root mapper/by-uuid/u-1"},
		{"", "/devices/virtual/block/loop0/loop0p1", "system", "loop0p1"},
	} {
		got := names(newPlanner(t, c.cmdline), uevent.Event{Path: c.path, Subsystem: "block", PartitionName: c.partition})
		if got = strings.ReplaceAll(got, "/dev/block/", ""); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestBootDisk(t *testing.T) {
	part := func(disk string, uuid string) uevent.Event {
		return uevent.Event{Path: disk + "/p1", Subsystem: "block", Partition: 1, PartitionName: "system", PartitionUUID: uuid}
	}
	isBoot := func(p *Planner, disk string) bool { return strings.Contains(names(p, part(disk, "")), byName+"system") }
	p := newPlanner(t, "androidboot.boot_part_uuid=AB")
	if p.Boot.Notice(part(pci, "cd")) || isBoot(p, mmc) || !p.Boot.Notice(part(mmc, "ab")) || p.Boot.Notice(part(pci, "ab")) {
		t.Error("the first partition with the UUID must name the boot disk")
	}
	if !isBoot(p, mmc) || isBoot(p, pci) {
		t.Error("by UUID: wrong disk")
	}
	p = newPlanner(t, "")
	if p.Boot.Infer([]string{"/dev/block/platform/soc/1.sdhci/by-name/system"}); !isBoot(p, mmc) || isBoot(p, pci) {
		t.Error("by fstab: wrong disk")
	}
}

func TestLegacyNames(t *testing.T) {
	p := newPlanner(t, "")
	p.Config.Legacy = true
	if got := names(p, uevent.Event{Path: "/devices/log_main", Subsystem: "misc"}); got != "/dev/log/main" {
		t.Errorf("got %s", got)
	}
	if got := names(p, uevent.Event{Path: mmc + "/p2", Subsystem: "block", Partition: 2}); !strings.Contains(got, "1.sdhci/by-num/p2 ") {
		t.Errorf("got %s", got)
	}
}

func TestPartitionUUID(t *testing.T) {
	disk := make([]byte, 2048)
	copy(disk[440:], "\x78\x56\x34\x12")
	copy(disk[510:], "\x55\xaa")
	if got := partitionUUID(bytes.NewReader(disk), 512, 2); got != "12345678-02" {
		t.Errorf("MBR: %s", got)
	}
	disk[450] = 0xee
	copy(disk[512:], "EFI PART")
	disk[512+72], disk[512+80], disk[512+84] = 2, 2, 128
	binary.BigEndian.PutUint64(disk[1024+128+16:], 0x0102030405060708)
	if got := partitionUUID(bytes.NewReader(disk), 512, 2); got != "04030201-0605-0807-0000-000000000000" {
		t.Errorf("GPT: %s", got)
	}
	if got := partitionUUID(bytes.NewReader(disk), 512, 3); got != "" {
		t.Errorf("beyond the table: %s", got)
	}
}

// FuzzPlan takes a uevent from its bytes to its names, which must all stay in their folders.
func FuzzPlan(f *testing.F) {
	for _, fields := range []string{"SUBSYSTEM=block\x00PARTNAME=../x\x00PARTN=1", "SUBSYSTEM=usb\x00DEVNAME=bus/../x", "SUBSYSTEM=dvb\x00DEVNAME=a/b"} {
		f.Add("\x00ACTION=add\x00DEVPATH=" + pci + "\x00MAJOR=1\x00MINOR=2\x00" + fields)
	}
	p := newPlanner(f, "androidboot.boot_devices=pci0000:00/0000:00:1f.2")
	f.Fuzz(func(t *testing.T, message string) {
		e, err := uevent.Parse(message)
		if err != nil {
			return
		}
		nodes, _ := p.Plan(e)
		for _, n := range nodes {
			for _, name := range n.Names() {
				if name != path.Clean(name) || !strings.HasPrefix(name, "/dev/") || n.Block && !strings.HasPrefix(name, "/dev/block/") {
					t.Errorf("%+v gives %q", e, name)
				}
			}
		}
	})
}
