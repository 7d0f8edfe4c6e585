package check

import (
	"debug/elf"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/source"
)

// brief checks a folder, and returns the place, severity and rule of each finding.
func brief(t *testing.T, content files) string {
	t.Helper()
	root := texttest.Tree(t, content)
	r, err := Folder(t.Context(), root, Options{})
	if err != nil {
		t.Fatal(err)
	}
	r.Unfolded = true
	return strings.TrimSpace(regexp.MustCompile(`(?m)(error|warning): .* \[`).ReplaceAllString(printed(t, r, root.Dir()+"/"), "$1 ["))
}

func with(base, changes files) files {
	all := maps.Clone(base)
	maps.Copy(all, changes)
	return all
}

func TestDeviceSources(t *testing.T) {
	device := files{
		"BoardConfig.mk":                         "",
		"config.fs":                              "[AID_VENDOR_PUMP]\nvalue: 2901\n",
		"vendor.prop":                            "vendor.speed?=3\nvendor.name = $(NAME)\n",
		"rootdir/etc/init.demo.rc":               "import /vendor/etc/init/hw/other.rc\non boot\n    start pumpd\n    start adbd\n",
		"rootdir/etc/pump.rc":                    "service pumpd /vendor/bin/pumpd\n    user vendor_pump\n",
		"rootdir/etc/.pump.rc.swp":               "\x00",
		"rootdir/etc/fstab.demo":                 "/dev/block/a /data ext4 noatime wait\n",
		"rootdir/etc/vold.fstab":                 "dev_mount sdcard /mnt/sdcard auto /devices/a\n",
		"recovery/recovery.fstab":                "/boot emmc /dev/block/a\n",
		"sepolicy/vendor/pump.te":                "type pump, domain;\nhal_server_domain(pump, hal_light)\nuserdebug_or_eng(`\n  allow pump {\n a b\n }:file read;\n')\n",
		"sepolicy/vendor/file_contexts":          "/dev/pump[0-9]* u:object_r:pump_device:s0\nifdef(`A', `\n/dev/a u:object_r:a:s0\n')\n",
		"sepolicy/vendor/genfs_contexts":         "genfscon sysfs /devices/a u:object_r:a:s0\ngenfscon proc /a -d u:object_r:a:s0\n",
		"sepolicy/vendor/port_contexts":          "portcon tcp 80 u:object_r:a:s0\n",
		"sepolicy/vendor/vndservice_contexts":    "a u:object_r:a:s0\n",
		"sepolicy/vendor/keystore2_key_contexts": "30001 u:object_r:a:s0\n",
	}
	for want, changes := range map[string]files{
		"":                                   nil,
		"rootdir/etc/b.rc:2: error [syntax]": {"rootdir/etc/b.rc": "on boot\n    frobnicate\n"},
		"rootdir/etc/b.rc:2: warning [undefined-service]":    {"rootdir/etc/b.rc": "on boot\n    start pmupd\n"},
		"sepolicy/b.te:1: error [syntax]":                    {"sepolicy/b.te": "allow a b:file read\nallow a c:file read;\n"},
		"sepolicy/b.te:2: error [syntax]":                    {"sepolicy/b.te": "\nallow a b:file { read open;\n"},
		"sepolicy/genfs_contexts:1: error [syntax]":          {"sepolicy/genfs_contexts": "genfscon /a u:object_r:a:s0\n"},
		"sepolicy/genfs_contexts:1: warning [never-matches]": {"sepolicy/genfs_contexts": "genfscon sysfs /sys/a u:object_r:a:s0\n"},
		"sepolicy/tee_contexts:1: error [syntax]":            {"sepolicy/tee_contexts": "a\n"},
		"ueventd.pump.rc:4: warning [generic-label]": {
			"ueventd.pump.rc": "/dev/pump0 0660 system system\n/dev/valve 0660 system system\n/dev/uinput 0660 system system\n/dev/stray 0660 system system\n",
			"a/file_contexts": "/dev/valve u:object_r:pump_device:s0\n", "z/file_contexts": "/vendor/bin/z u:object_r:z_exec:s0\n"},
		"system.prop:1: error [syntax]": {"system.prop": "a\n"},
	} {
		if got := brief(t, with(device, changes)); got != want {
			t.Errorf("want %q, got\n%s", want, got)
		}
	}
}

func TestOverlay(t *testing.T) {
	const rules = "type pumpd, domain;\ntype pumpd_exec, exec_type, vendor_file_type, file_type;\ninit_daemon_domain(pumpd)\n"
	const label = "/vendor/bin/pumpd u:object_r:pumpd_exec:s0\n"
	overlay := files{
		"vendor/bin/pumpd":          "#!/system/bin/sh\n",
		"vendor/etc/init/pumpd.rc":  "service pumpd /vendor/bin/pumpd\n    class main\n",
		"vendor/etc/init/pumpd.rc~": "service pumpd\n",
		"sepolicy/pumpd.te":         rules,
		"sepolicy/#pumpd.te#":       "",
		"sepolicy/file_contexts":    label,
	}
	for want, changes := range map[string]files{
		"": nil,
		"vendor/etc/init/pumpd.rc:1: error [program-label]":   {"sepolicy/file_contexts": ""},
		"vendor/etc/init/pumpd.rc:1: error [wrong-processor]": {"vendor/bin/pumpd": elfFile(elf.EM_X86_64, "")},
		"vendor/etc/init/pumpd.rc:1: warning [never-started]": {"vendor/etc/init/pumpd.rc": "service pumpd /vendor/bin/pumpd\n"},
		"sepolicy/file_contexts:2: error [init-label]":        {"sepolicy/file_contexts": label + "/system/bin/init u:object_r:system_file:s0\n"},
		"sepolicy/genfs_contexts:2: warning [never-matches]":  {"sepolicy/genfs_contexts": "\ngenfscon sysfs /sys/a u:object_r:sysfs_leds:s0\n"},
		"sepolicy/pumpd.te:4: error [syntax]":                 {"sepolicy/pumpd.te": rules + "alow pumpd self:process fork;\n"},
		"sepolicy/pumpd.te:4: error [neverallow]":             {"sepolicy/pumpd.te": rules + "allow pumpd kernel:security load_policy;\n"},
		"sepolicy/pumpd.te:4: warning [syntax]":               {"sepolicy/pumpd.te": rules + "allow pumpd of_another_overlay:file read;\n"},
		"sepolicy/pumpd.te:5: warning [syntax]":               {"sepolicy/pumpd.te": rules + "\nhal_server_domain(pumpd, hal_light)\n"},
	} {
		if got := brief(t, with(overlay, changes)); got != want {
			t.Errorf("want %q, got\n%s", want, got)
		}
	}
}

func TestFirmware(t *testing.T) {
	firmware := withProgram(elfFile(elf.EM_AARCH64, ""), files{
		"/system/bin/init": elfFile(elf.EM_AARCH64, "/system/bin/linker64"),
		systemProp:         "ro.build.fingerprint=a/b/c\n",
		"/all_files.txt":   "9000000\tsystem/bin/large\n",
		"/system/apex/a":   "",
		vendorRC: "service daemon /system/bin/daemon\nservice a /system/bin/none\n    frobnicate\n" +
			"service large /system/bin/large\n    seclabel u:r:nobody:s0\nservice adbd /system/bin/adbd\n    updatable\n",
	})
	for i := range 5 {
		firmware[vendorProp] += fmt.Sprintf("sys.x%d=1\n", i)
	}
	root := plant(t, firmware)
	for strict, want := range map[bool]int{false: 0, true: 9} {
		r, err := Tree(t.Context(), root, Options{Strict: strict})
		if err != nil {
			t.Fatal(err)
		}
		text := printed(t, r, root.Dir())
		if r.Count(source.Error) != want || strings.Count(text, "[property-denied]") != 1 || !strings.Contains(text, "(5 of this kind: also build.prop:2,") ||
			strings.Count(text, "[missing-program]") != 1 {
			t.Errorf("strict=%v: %d errors, want %d:\n%s", strict, r.Count(source.Error), want, text)
		}
	}
	// Init derives the fingerprint of some firmware.
	if findings, _ := run(t, plant(t, with(firmware, files{systemProp: "ro.build.id=AB1C\nro.build.version.sdk=30\n"}))); strings.Contains(findings, ": error: ") {
		t.Errorf("findings:\n%s", findings)
	}
	// What stops the boot is an error in any tree.
	if findings, _ := run(t, plant(t, with(firmware, files{vendorCIL: "(allow nobody device (dir (search)))"}))); strings.Count(findings, ": error: ") != 1 {
		t.Errorf("findings:\n%s", findings)
	}
}

func TestWhatVendorInitCannotDoIsSaid(t *testing.T) {
	refused := []string{
		"chmod 0600 /data/property/persistent_properties", "chown system /system/bin/init", "copy /data/misc/logd/current /data/vendor/a",
		"copy_per_line /vendor/etc/a /data/system/b", "insmod /data/vendor/a.ko", "mkdir /data/misc/pump", "readahead /data/misc/logd", "restorecon /data/property/a",
		"restorecon_recursive /data/misc/logd", "rm /data/system/packages.list", "rmdir /data/property", "symlink /a /system/etc/a", "wait /data/property/a", "write /dev/rtc0 1",
	}
	allowed := []string{
		"chmod 0660 /dev/rtc0", "chown system /sys/class/leds/a/brightness", "copy /vendor/etc/a /data/vendor/a", "mkdir /data/vendor/pump", "mkdir /dev/pump",
		"mkdir /mnt/vendor/a", "rm /data/vendor/a", "symlink /dev/ttyS0 /dev/gps", "wait /dev/block/sda", "write /dev/kmsg a", "write /proc/sys/net/ipv4/ip_forward 1",
		"write /config/a 1", "write ${vendor.a} 1", "restorecon_recursive /data/vendor", "readahead /vendor/lib",
	}
	var want []string
	for i := range refused {
		want = append(want, fmt.Sprintf("vendor/etc/init/a.rc:%d: warning [vendor-init-denied]", i+2))
	}
	lines := "on boot\n" + strings.Join(append(refused, allowed...), "\n") + "\n"
	if got := brief(t, files{"sepolicy/a.te": "", "vendor/etc/init/a.rc": lines, "system/etc/init/a.rc": lines}); got != strings.Join(want, "\n") {
		t.Errorf("got\n%s", got)
	}
	// test/testdata/vendor-commands.txtar runs the others.
	for _, k := range rc.CommandKeywords() {
		tested := slices.ContainsFunc(refused, func(line string) bool { return strings.HasPrefix(line, k.Name+" ") })
		if k.InVendorInit && !tested && !slices.Contains([]string{"domainname", "hostname", "ifup", "setprop"}, k.Name) {
			t.Errorf("nothing says when %s fails in a vendor's file", k.Name)
		}
	}
}
