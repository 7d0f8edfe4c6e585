package check

import (
	"crypto/sha256"
	"debug/elf"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/testkit/policytest"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	mainRC     = "/system/etc/init/hw/init.rc"
	vendorRC   = "/vendor/etc/init/my.rc"
	ueventdRC  = "/system/etc/ueventd.rc"
	fstabPath  = "/vendor/etc/fstab.board"
	systemProp = "/system/build.prop"
	vendorProp = "/vendor/build.prop"
	platCIL    = "/system/etc/selinux/plat_sepolicy.cil"
	platHash   = "/system/etc/selinux/plat_sepolicy_and_mapping.sha256"
	vendorCIL  = "/vendor/etc/selinux/vendor_sepolicy.cil"
	binary     = "/vendor/etc/selinux/precompiled_sepolicy"
	binaryHash = binary + ".plat_sepolicy_and_mapping.sha256"
	fileRules  = "/vendor/etc/selinux/vendor_file_contexts"
	propRules  = "/vendor/etc/selinux/vendor_property_contexts"
)

// files are by device path. A text that begins with "->" makes a symlink, and "rm" no file.
type files map[string]string

// soundTree has no fault, and lacks nothing that a check needs.
func soundTree() files {
	return files{
		mainRC: "import /vendor/etc/init/hw/init.${ro.hardware}.rc\non boot\n    mount_all\n    start daemon\n    setprop sys.on 1\n" +
			"service daemon /system/bin/daemon\nservice console /system/bin/sh\n    seclabel u:r:shell:s0\n",
		"/vendor/etc/init/hw/init.board.rc":    "on property:vendor.a=1\n    setprop vendor.n ${vendor.a}\n    restart daemon\n",
		"/system/bin/init":                     "program",
		"/system/bin/secilc":                   "program",
		"/system/bin/daemon":                   "program",
		"/system/bin/mksh":                     "program",
		"/system/bin/sh":                       "->mksh",
		"/vendor/bin/gps":                      "program",
		"/data/.keep":                          "",
		ueventdRC:                              "/dev/null 0666 root root\n",
		fstabPath:                              "/dev/block/a /data ext4 noatime wait\n",
		systemProp:                             "ro.actionable_compatible_property.enabled=true\n",
		platCIL:                                policytest.Platform + "(type socket_device)(typeattributeset file_type socket_device)\n",
		"/system/etc/selinux/mapping/30.0.cil": "",
		"/vendor/etc/selinux/plat_sepolicy_vers.txt": "30.0\n",
		"/vendor/etc/selinux/plat_pub_versioned.cil": "",
		vendorCIL: "",
		"/system/etc/selinux/plat_file_contexts": "/system(/.*)? u:object_r:system_file:s0\n/vendor(/.*)? u:object_r:vendor_file:s0\n" +
			"/dev(/.*)? u:object_r:device:s0\n/dev/socket(/.*)? u:object_r:socket_device:s0\n/dev/null u:object_r:null_device:s0\n" +
			"/system/bin/daemon u:object_r:daemon_exec:s0\n/system/bin/mksh u:object_r:shell_exec:s0\n",
		"/system/etc/selinux/plat_property_contexts": "* u:object_r:default_prop:s0\nsys. u:object_r:system_prop:s0\n" +
			"sys.on u:object_r:system_prop:s0 exact bool\nvendor. u:object_r:vendor_prop:s0\nvendor.n u:object_r:vendor_prop:s0 exact int\n",
	}
}

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "check-cache")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	os.Setenv("SEINIT_CACHE", dir)
	m.Run()
}

// plant writes the sound tree with changes, in a folder with an awkward name.
func plant(t *testing.T, changes files) tree.Root {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "-my tree, é 中")
	all := soundTree()
	maps.Copy(all, changes)
	for name, text := range all {
		var err error
		switch target, isLink := strings.CutPrefix(text, "->"); {
		case text == "rm":
		case isLink:
			if err = os.MkdirAll(filepath.Dir(dir+name), 0o755); err == nil {
				err = os.Symlink(target, dir+name)
			}
		default:
			policytest.WriteTree(t, dir, files{name: text})
			if text == "not executable" {
				err = os.Chmod(dir+name, 0o644)
			}
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	root, err := tree.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	return root
}

func run(t *testing.T, root tree.Root) (findings string, notes []string) {
	t.Helper()
	r, err := Tree(t.Context(), root, Options{})
	if err != nil {
		t.Fatal(err)
	}
	return printed(t, r, root.Dir()), r.Notes
}

func printed(t *testing.T, r *Report, dir string) string {
	t.Helper()
	var b strings.Builder
	if err := r.Print(&b); err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(b.String(), dir, "")
}

func TestSoundTree(t *testing.T) {
	findings, notes := run(t, plant(t, nil))
	if findings != "" || len(notes) != 1 || !strings.HasPrefix(notes[0], "assumed ro.hardware=board") {
		t.Errorf("findings:\n%snotes: %q", findings, notes)
	}
}

// A fault is a change to the sound tree, and the one finding that it must cause.
type fault struct {
	changes          files
	at, rule, saying string // at is the end of "FILE:LINE: SEVERITY"
}

func faults(t *testing.T) []fault {
	sound := soundTree()
	compiled := func(extra string) string { return string(policytest.Compile(t, 30, sound[platCIL]+extra)) }
	policy, hash := compiled(""), fmt.Sprintf("%x\n", sha256.Sum256([]byte(sound[platCIL])))
	const gps = "service gps /vendor/bin/gps\n"
	const gpsTypes = "(type gps)(typeattributeset domain gps)(type gps_exec)(typeattributeset exec_type gps_exec)"
	const gpsLabel = "/vendor/bin/gps u:object_r:gps_exec:s0\n"
	const gpsTransition = "(typetransition init gps_exec process gps)"
	const gpsEntry, gpsAllowed = "(allow gps gps_exec (file (entrypoint)))", "(allow init gps (process (transition)))"
	action := func(line string) files { return files{vendorRC: "on boot\n    " + line} }
	option := func(line string) files { return files{vendorRC: "service s /system/bin/daemon\n    " + line} }
	ownOption := func(line string) files {
		return files{
			vendorRC: option(line)[vendorRC], release.Marker: "",
			"/vendor/etc/selinux/plat_sepolicy_vers.txt": "1.0\n", "/system/etc/selinux/mapping/1.0.cil": "",
		}
	}
	genfs := func(what string) files {
		return files{vendorCIL: "(genfscon " + what + " (u object_r sysfs ((s0) (s0))))"}
	}
	const kernelToInit = "(typetransition kernel init_exec process init)"
	mount := func(line string) files { return files{fstabPath: sound[fstabPath] + line, "/mnt/a/b/.keep": ""} }
	return []fault{
		{action("frobnicate"), "my.rc:2: error", "syntax", `unknown command "frobnicate"`},
		{action("write /a"), "my.rc:2: error", "syntax", "takes 2 arguments, not 1"},
		{action("write /a ${b"), "my.rc:2: error", "syntax", "never closed"},
		{action("start\u00a0daemon"), "my.rc:2: error", "syntax", "no-break space"},
		{action("\"\x1b[2J\nforged\""), "my.rc:2: error", "syntax", `\x1b[2J\nforged`},
		{files{"/vendor/etc/init/hw/init.board.extra.rc": "\nbogus"}, "init.board.extra.rc:2: error", "syntax", "outside any section"},
		{action("chmod 999 /a"), "my.rc:2: error", "argument", "not a file mode"},
		{action("chown bob root /a"), "my.rc:2: error", "unknown-user", "/vendor/etc/passwd"},
		{option("user bob"), "my.rc:2: error", "unknown-user", "bob"},
		{option("group system bob"), "my.rc:2: error", "unknown-group", "bob"},
		{option("capabilities CAP_KILL"), "my.rc:2: error", "unknown-capability", "without CAP_"},
		{files{"/vendor/etc/passwd": "bob"}, "passwd:1: error", "syntax", "name:password:id"},
		{files{vendorRC: "service s /system/bin/daemon\n    gentle_kill\n    class main", systemProp: sound[systemProp] + "ro.build.version.sdk=33\n",
			"/vendor/etc/selinux/plat_sepolicy_vers.txt": "33.0\n", "/system/etc/selinux/mapping/33.0.cil": ""}, "my.rc:2: error", "release", "API level 33"},
		{files{vendorRC: "on boot &&\n    start daemon"}, "my.rc:1: warning", "trigger", "nothing follows"},
		{files{vendorRC: "service daemon /system/bin/daemon"}, "my.rc:1: error", "duplicate-service", "init.rc:6"},
		{option("interface aidl a\nservice t /system/bin/daemon\ninterface aidl a"), "my.rc:3: error", "duplicate-interface", "aidl/a"},
		{ownOption("after deamon"), "my.rc:1: error", "undefined-service", "did you mean daemon?"},
		{ownOption("after t\nservice t /system/bin/daemon\nclass main\nafter s"), "my.rc:1: error", "after-cycle", "s after t after s"},
		{action("start deamon"), "my.rc:2: error", "undefined-service", "did you mean daemon?"},
		{option("onrestart restart --only-if-running nobody"), "my.rc:2: error", "undefined-service", "'nobody'"},
		{action("interface_start aidl/a"), "my.rc:2: error", "undefined-service", "aidl/a"},
		{files{mainRC: "rm", vendorRC: "on boot\nstop x", "/vendor/etc/init/hw/init.board.rc": "rm"}, "my.rc:2: warning", "undefined-service", "lacks its main rc file"},
		{files{vendorRC: "on boot\nstart s", "/init.s.x.rc": "service s /system/bin/daemon"}, "my.rc:2: warning", "undefined-service", "which nothing imports"},
		{files{vendorRC: "import /vendor/none.rc"}, "my.rc:1: warning", "missing-import", "remove the import"},
		{files{vendorRC: "import /${ro.boot.x}/a.rc"}, "my.rc:1: warning", "unset-property", "--prop"},
		{files{vendorRC: "import " + vendorRC}, "my.rc:1: error", "import-cycle", "not followed"},
		{files{vendorRC: "on vendor.a=1"}, "my.rc:1: error", "syntax", "property:NAME=VALUE"},
		{files{vendorRC: "on property:sys.on=1"}, "my.rc:1: error", "unexported-trigger", "sys.on"},
		{action("remount_userdata\nremount_userdata"), "my.rc:2: warning", "unsupported", "file encryption"},
		{files{vendorRC: "import /vendor/a", "/vendor/a": "a\x00"}, "/vendor/a:1: error", "syntax", "NUL byte"},
		{files{vendorRC: "import /vendor/b.rc", "/vendor/b.rc": "->/vendor/a", "/vendor/a": ""}, "my.rc:1: error", "insecure", "it is a symlink"},
		{files{
			vendorRC: "on boot\n    write /dev/pump 1\n", release.Marker: "",
			"/vendor/etc/selinux/plat_sepolicy_vers.txt": "1.0\n", "/system/etc/selinux/mapping/1.0.cil": "",
		}, "my.rc:2: warning", "vendor-init-denied", "lacks write on /dev/pump"},
		{files{vendorProp + "/x": ""}, "build.prop: error", "unreadable", "not a regular file"},
		{files{vendorRC: strings.Repeat("import /e\n", 20), "/e": strings.Repeat("#", 1800<<10)}, "my.rc:20: error", "limit", "32 MiB"},

		{files{vendorRC: "service s /vendor/bin/none"}, "my.rc:1: error", "missing-program", "does not exist"},
		{files{vendorRC: "service s /vendor/bin/s", "/vendor/bin/s": "->none"}, "my.rc:1: error", "missing-program", "a symlink to /vendor/bin/none"},
		{action("exec - root -- /vendor/bin"), "my.rc:2: error", "missing-program", "not a plain file"},
		{files{"/system/bin/daemon": "not executable"}, "init.rc:6: error", "not-executable", "chmod +x"},
		{files{vendorRC: gps}, "my.rc:1: error", "no-transition",
			`"type gps, domain; type gps_exec, exec_type, vendor_file_type, file_type; init_daemon_domain(gps)" to gps.te, and add "/vendor/bin/gps u:object_r:gps_exec:s0"`},
		{files{vendorRC: gps, vendorCIL: gpsTypes, fileRules: gpsLabel}, "my.rc:1: error", "no-transition", "add init_daemon_domain(gps)"},
		{files{vendorRC: gps, vendorCIL: gpsTypes + gpsTransition + gpsEntry, fileRules: gpsLabel}, "my.rc:1: error", "no-transition", "domain_trans(init, gps_exec, gps)"},
		{action("exec -- /system/bin/sh"), "my.rc:2: error", "no-transition", "give it a seclabel"},
		{option("seclabel u:r:init:s0"), "my.rc:1: error", "no-transition", "would run as init"},
		{files{vendorRC: gps, vendorCIL: gpsTypes + gpsTransition + gpsAllowed, fileRules: gpsLabel}, "my.rc:1: error", "no-entrypoint", "domain_trans(init, gps_exec, gps)"},
		{files{vendorRC: gps + "seclabel u:r:app:s0"}, "my.rc:1: error", "no-entrypoint", "declare app_exec"},
		{files{vendorRC: gps, vendorCIL: gpsTypes + gpsTransition + gpsEntry + gpsAllowed}, "my.rc:1: error", "program-label", `add "` + gpsLabel[:len(gpsLabel)-1]},
		{files{"/system/bin/sh": "->ash", "/system/bin/ash": "program"}, "init.rc:7: error", "program-label", `add "/system/bin/ash u:object_r:shell_exec:s0"`},
		{files{"/system/bin/daemon": "->/vendor/bin/gps"}, "init.rc:6: error", "program-label", `add "/vendor/bin/gps u:object_r:daemon_exec:s0"`},
		{files{"/system/bin/daemon": "#!/system/bin/sh\r\nexit\r\n"}, "init.rc:6: error", "interpreter", "/system/bin/sh with a CR"},
		{files{"/system/bin/daemon": "#! /usr/bin/env sh\n"}, "init.rc:6: error", "interpreter", "/usr/bin/env, which does not exist"},
		{files{"/system/bin/daemon": "\ufeff#!/system/bin/sh\n"}, "init.rc:6: error", "interpreter", "byte order mark"},
		{withProgram("exit\n", nil), "init.rc:6: error", "interpreter", "neither a program nor a script"},
		{withProgram(elfFile(elf.EM_X86_64, ""), nil), "init.rc:6: error", "wrong-processor", "built for x86-64, and the image for arm64"},
		{withProgram("#!/vendor/bin/gps\n", files{"/vendor/bin/gps": elfFile(elf.EM_386, "")}), "init.rc:6: error", "wrong-processor", "the interpreter of /system/bin/daemon"},
		{withProgram(elfFile(elf.EM_ARM, "/lib/ld-linux-armhf.so.3"), nil), "init.rc:6: error", "interpreter", "the loader /lib/ld-linux-armhf.so.3"},
		{withProgram(elfFile(elf.EM_AARCH64, loader, "liba.so"), files{"/lib/liba.so": elfFile(elf.EM_AARCH64, "", "libb.so")}), "init.rc:6: error", "missing-library", "needs libb.so"},
		{withProgram(elfFile(elf.EM_AARCH64, loader, "liba.so"), files{"/lib/liba.so": elfFile(elf.EM_X86_64, "")}), "init.rc:6: error", "missing-library", "none for arm64"},
		{withProgram(elfFile(elf.EM_AARCH64, loader, "liba.so"), files{"/vendor/lib/liba.so": elfFile(elf.EM_AARCH64, "")}), "init.rc:6: error", "missing-library", "LD_LIBRARY_PATH /vendor/lib"},
		{files{vendorCIL: kernelToInit}, "plat_file_contexts:1: error", "init-label", `add "/system/bin/init u:object_r:init_exec:s0"`},
		{files{vendorCIL: kernelToInit, fileRules: "/system/bin/in.t u:object_r:init_exec:s0\n/system/bin/init u:object_r:system_file:s0"}, "vendor_file_contexts:2: error", "init-label", "remove this line"},
		{action("class_start default\nclass_start main\nservice s /system/bin/daemon\nclass mian"), "my.rc:4: warning", "never-started", "did you mean main?"},
		{action("class_start main"), "init.rc:7: warning", "never-started", "'console', for it has no class"},
		{files{vendorRC: "service s /data/s"}, "my.rc:1: warning", "no-transition", "which the tree lacks"},

		{action("setprop sys.x 1"), "my.rc:2: error", "property-denied", "vendor_init may not set sys.x, which is system_prop"},
		{files{vendorProp: "\ngps.x=1"}, "vendor/build.prop:2: error", "property-denied", "begin its name with vendor."},
		{files{systemProp: "x=1", propRules: "x u:object_r:rootfs:s0"}, "system/build.prop:1: error", "property-denied", "set_prop(init, rootfs)"},
		{action("setprop vendor.n many"), "my.rc:2: error", "property-type", "int"},
		{files{systemProp: "sys.on=maybe"}, "system/build.prop:1: error", "property-type", "bool"},
		{files{vendorProp: "vendor.a=" + strings.Repeat("x", 92)}, "vendor/build.prop:1: error", "property-value", "91"},
		{files{systemProp: "ro.a=.a", vendorRC: "on boot\nsetprop vendor.${ro.a} 1"}, "my.rc:2: error", "property-name", "vendor..a"},
		{files{vendorProp: "vendor.a"}, "vendor/build.prop:1: error", "syntax", "="},
		{files{vendorProp: "import /none.prop"}, "vendor/build.prop:1: warning", "import", "no such file"},
		{files{systemProp: "ro.a=1", "/system/etc/init/a.rc": "on boot\nsetprop ro.a 2"}, "a.rc:2: warning", "property-read-only", `already "1"`},
		{files{propRules: "sys. u:object_r:vendor_prop:s0"}, "vendor_property_contexts:1: error", "duplicate", "plat_property_contexts:2"},
		{files{propRules: "a u:object_r:vendor_prop:s0 exact float"}, "vendor_property_contexts:1: error", "syntax", "float"},
		{files{propRules: "a u:object_r:vendor_prop:s0;"}, "vendor_property_contexts:1: error", "syntax", "stray ';'"},

		{files{fileRules: "/dev/s u:object_r:senser_device:s0"}, "vendor_file_contexts:1: error", "undefined-context", "did you mean sensor_device?"},
		{files{fileRules: "/dev/s u:object_r:sensor_device:s9"}, "vendor_file_contexts:1: error", "undefined-context", "s9"},
		{files{propRules: "a u:object_r:a_prop:s0"}, "vendor_property_contexts:1: error", "undefined-context", "no type a_prop"},
		{option("seclabel u:r:nobody:s0"), "my.rc:1: error", "undefined-context", "no type nobody"},
		{files{"/vendor/etc/selinux/vendor_seapp_contexts": "user=_app domain=x type=app_data_file"}, "vendor_seapp_contexts:1: error", "undefined-context", "no type x"},
		{files{"/vendor/etc/selinux/vendor_packet_contexts": "in * tcp 80 u:object_r:x:s0"}, "vendor_packet_contexts:1: error", "undefined-context", `no type "x"`},
		{files{"/vendor/etc/selinux/vendor_packet_contexts": "in * tcp 80 u:object_r:system_file:s0"}, "vendor_packet_contexts:1: error", "undefined-context", "not a type for packets"},
		{files{"/vendor/etc/selinux/vendor_packet_contexts": "in * tcp http u:object_r:x:s0"}, "vendor_packet_contexts:1: error", "syntax", "not a port"},
		{files{"/vendor/etc/netcfg.conf": "eth0 192.0.2.7"}, "netcfg.conf:1: error", "syntax", "length of its network"},
		{files{"/vendor/etc/selinux/vendor_hwservice_contexts": "a::I u:object_r:x:s0"}, "vendor_hwservice_contexts:1: error", "undefined-context", "no type x"},
		{mount("/dev/block/b /mnt/a vfat context=u:object_r:x:s0 wait"), "fstab.board:2: error", "undefined-context", "no type x"},
		{files{fileRules: "/dev/(s u:object_r:sensor_device:s0"}, "vendor_file_contexts:1: error", "syntax", "pattern"},
		{files{fileRules: "dev/s u:object_r:sensor_device:s0"}, "vendor_file_contexts:1: warning", "never-matches", "matches no path"},
		{files{fileRules: "/dev/m[0-9] u:object_r:sensor_device:s0\n/dev/m.* u:object_r:null_device:s0"}, "vendor_file_contexts:1: warning", "never-matches", "vendor_file_contexts:2 wins"},
		{files{fileRules: "/vendor/lib{64}?/a u:object_r:vendor_file:s0"}, "vendor_file_contexts:1: warning", "never-matches", "write lib(64)"},
		{files{fileRules: "/dev/{spi,i2c} u:object_r:sensor_device:s0"}, "vendor_file_contexts:1: warning", "never-matches", "write (spi|i2c)"},
		{files{fileRules: "/dev/ttyUSB* u:object_r:sensor_device:s0"}, "vendor_file_contexts:1: warning", "never-matches", "* repeats the B"},
		{files{fileRules: "/sys/class/leds/red/brightness u:object_r:sysfs:s0"}, "vendor_file_contexts:1: warning", "never-matches", "/sys/class/leds/red is a symlink"},
		{files{fileRules: "/proc/a u:object_r:proc:s0"}, "vendor_file_contexts:1: warning", "never-matches", "use genfscon"},
		{withProgram(elfFile(elf.EM_AARCH64, ""), files{fileRules: "/vendor/bin/gsp u:object_r:daemon_exec:s0"}), "vendor_file_contexts:1: warning", "never-matches", "did you mean /vendor/bin/gps?"},
		{withProgram(elfFile(elf.EM_AARCH64, ""), files{"/var": "->/data/var", fileRules: "/var/lib/a(/.*)? u:object_r:vendor_file:s0"}), "vendor_file_contexts:1: warning", "never-matches", "begin it with /data/var"},
		{genfs("sysfs /sys/devices/a"), "vendor_sepolicy.cil:1: warning", "never-matches", "write /devices/a"},
		{genfs("proc /proc/a"), "vendor_sepolicy.cil:1: warning", "never-matches", "write /a"},
		{genfs("sysfs /bus/i2c/devices/0-0055/name"), "vendor_sepolicy.cil:1: warning", "never-matches", "readlink -f /sys/bus/i2c/devices/0-0055"},
		{genfs("sysfs /devices/a.*"), "vendor_sepolicy.cil:1: warning", "never-matches", "no pattern"},
		{files{vendorProp: "sys.x=1", vendorCIL: "(neverallow vendor_init system_prop (property_service (set)))"}, "vendor/build.prop:1: error", "property-denied",
			"/product, since a rule for it is forbidden by neverallow vendor_init system_prop"},
		{files{vendorRC: gps, vendorCIL: "(neverallow init vendor_file_type (file (map)))"}, "my.rc:1: error", "no-transition", "the usual way is forbidden"},
		{files{propRules: "vendor.gps.* u:object_r:vendor_prop:s0"}, "vendor_property_contexts:1: warning", "never-matches", "without wildcards"},
		{files{ueventdRC: "/dev/null 0600 root root\n/dev/null 0666 root root"}, "ueventd.rc:1: warning", "never-matches", "line 2"},
		{files{ueventdRC: "/dev/tty[0-9] 0600 root root"}, "ueventd.rc:1: warning", "never-matches", "plain characters"},
		{files{"/vendor/ueventd.rc": "/dev/gps* 0660 gps gps"}, "vendor/ueventd.rc:1: warning", "generic-label", `"/dev/gps.* u:object_r:gps_device:s0"`},
		{option("socket s stream 660"), "my.rc:1: warning", "generic-label", `"/dev/socket/s u:object_r:s_socket:s0"`},
		{files{"/ueventd.other.rc": "/dev/null 0666 bob root"}, "ueventd.other.rc:1: error", "unknown-user", "bob"},
		{files{ueventdRC: "import /vendor/etc/ueventd.rc", "/vendor/ueventd.rc": "", systemProp: "ro.product.first_api_level=33"}, "vendor/ueventd.rc: warning", "unused", "move it"},

		{files{binary: policy, platHash: hash, binaryHash: "0\n"}, "sha256:1: warning", "stale-hash", "every boot compiles"},
		{files{binary: policy, platHash: hash, binaryHash: "0\n", "/system/bin/secilc": "rm"}, "sha256:1: error", "stale-hash", "cannot compile"},
		{files{binary: policy, platHash: hash, binaryHash: hash, platCIL: sound[platCIL] + ";"}, "plat_sepolicy_and_mapping.sha256:1: warning", "stale-hash", "without their changes"},
		{files{binary: policy, platHash: hash, binaryHash: hash, vendorCIL: gpsTypes}, "precompiled_sepolicy: warning", "stale-hash", "lacks the type gps"},
		{files{binary: policy[:1000], platHash: hash, binaryHash: hash}, "precompiled_sepolicy: error", "policy-unloadable", "build the policy again"},
		{files{vendorCIL: "\n(allow nobody device (dir (search)))"}, "vendor_sepolicy.cil:2: error", "policy-compile", "nobody"},
		{files{"/vendor/etc/selinux/plat_sepolicy_vers.txt": "29.0"}, "plat_sepolicy.cil: error", "policy-compile", "mapping/29.0.cil"},
		{files{vendorCIL: "\n(type a"}, "vendor_sepolicy.cil:2: error", "syntax", "not closed"},
		{files{vendorCIL: "\n(allow daemon kmem_device (chr_file (read)))"}, "vendor_sepolicy.cil:2: error", "neverallow", "public/domain.te:12"},
		{files{vendorCIL: "\n(typepermissive daemon)"}, "vendor_sepolicy.cil:2: error", "permissive", "daemon is permissive"},
		{files{vendorCIL: "(typepermissive daemon)", systemProp: "ro.debuggable=1"}, "vendor_sepolicy.cil:1: warning", "permissive", "before release"},
		{files{platCIL: "rm", "/sepolicy": compiled("(typepermissive app)")}, "/sepolicy: error", "permissive", "app is permissive"},

		{mount("/dev/block/b /mnt/a ext4 ro"), "fstab.board:2: error", "syntax", "4 columns"},
		{mount("/dev/block/b /mnt/a ext4 ro wiat"), "fstab.board:2: warning", "fstab", "wiat"},
		{mount("/dev/block/b /mnt/a ext4 ro,wait defaults"), "fstab.board:2: error", "fstab", "fifth column"},
		{mount("/dev/block/b mnt ext4 ro wait"), "fstab.board:2: warning", "fstab", "not an absolute path"},
		{mount("cache /mnt/a ext4 ro wait"), "fstab.board:2: error", "fstab", "/dev/block/by-name/cache"},
		{mount("/dev/block/b /mnt/a ext5 ro wait"), "fstab.board:2: warning", "fstab", "type ext5"},
		{mount("/dev/block/b /factory ext4 ro wait"), "fstab.board:2: warning", "fstab", "/factory does not exist"},
		{mount("/dev/block/b /mnt/a ext4 ro first_stage_mount,latemount"), "fstab.board:2: warning", "fstab", "no effect"},
		{mount("/dev/block/b /mnt/a ext4 ro wait\n/dev/block/c /data ext4 ro wait"), "fstab.board:3: error", "fstab", "already mounted by line 1"},
		{mount("/dev/block/b /mnt/a/b ext4 ro wait\n/dev/block/c /mnt/a ext4 ro wait"), "fstab.board:3: error", "fstab", "hides it"},
		{mount("/dev/block/b /mnt/a ext4 ro verify"), "fstab.board:2: warning", "unsupported", "a release image refuses"},
		{action("mount_all /vendor/etc/fstab.none --early"), "my.rc:2: error", "fstab", "does not exist"},
		{files{fstabPath: "rm"}, "init.rc:3: warning", "fstab", "add /vendor/etc/fstab.board"},
	}
}

func TestPlantedFaults(t *testing.T) {
	for i, f := range faults(t) {
		t.Run(fmt.Sprint(i, "-", f.rule), func(t *testing.T) {
			got, _ := run(t, plant(t, f.changes))
			if strings.Count(got, "\n") != 1 || !strings.Contains(got, f.at+": ") || !strings.HasSuffix(got, " ["+f.rule+"]\n") || !strings.Contains(got, f.saying) {
				t.Errorf("want only %s: ...%s... [%s], got:\n%.2000s", f.at, f.saying, f.rule, got)
			}
		})
	}
}

// The manual's table has exactly the rules that a fault is planted for, and
// those include every rule that this package names.
func TestEveryRuleIsPlantedAndDocumented(t *testing.T) {
	planted := map[string]bool{}
	for _, f := range faults(t) {
		planted[f.rule] = true
	}
	find := func(pattern, re string) (found []string) {
		names, _ := filepath.Glob(pattern)
		for _, name := range names {
			text, err := os.ReadFile(name)
			if err != nil {
				t.Fatal(err)
			}
			text = regexp.MustCompile(`(?s)\n## seinit denials.*`).ReplaceAll(text, nil)
			for _, m := range regexp.MustCompile(re).FindAllSubmatch(text, -1) {
				found = append(found, regexp.MustCompile(`[a-z-]+`).FindAllString(string(m[1]), -1)...)
			}
		}
		return slices.Compact(slices.Sorted(slices.Values(found)))
	}
	if documented, want := find("../../../../docs/check.md", "(?m)^\\| (`[a-z`, -]+`) \\|"), slices.Sorted(maps.Keys(planted)); !slices.Equal(documented, want) {
		t.Errorf("documented: %v\nplanted:    %v", documented, want)
	}
	for _, rule := range find("*.go", `(?:(?:c\.Errorf|c\.Warnf|report)\([^"\n]+, |fault\()"([a-z-]+)",`) {
		if !planted[rule] {
			t.Errorf("no fault is planted for %s", rule)
		}
	}
}
