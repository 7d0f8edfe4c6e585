package denials

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/policytest"
	"github.com/seinit/seinit/pkg/tree"
)

// denial expands "SOURCE TARGET CLASS PERM,PERM [FIELD...]" into a record.
func denial(short string) string {
	f := strings.Fields(short)
	context := func(role, typ string) string {
		typ, categories, has := strings.Cut(typ, ":")
		if has {
			categories = ":" + categories
		}
		return "u:" + role + ":" + typ + ":s0" + categories
	}
	return fmt.Sprintf("avc: denied { %s } for %s scontext=%s tcontext=%s tclass=%s\n",
		strings.ReplaceAll(f[3], ",", " "), strings.Join(f[4:], " "), context("r", f[0]), context("object_r", f[1]), f[2])
}

func system(t *testing.T, files map[string]string) System {
	t.Helper()
	t.Setenv("SEINIT_CACHE", t.TempDir())
	dir := t.TempDir()
	policytest.WriteTree(t, dir, files)
	root, err := tree.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	s, caveats := LoadSystem(t.Context(), root)
	if caveats != nil && files["/sepolicy"] == "" {
		t.Fatal(caveats)
	}
	return s
}

// stock builds seinit's own policy with an overlay's, in a tree that has some more files.
func stock(t *testing.T, overlay string, opts policybuild.Options, more map[string]string) System {
	t.Helper()
	dir := filepath.Join(overlay, PolicyDir)
	opts.Vendor = []policybuild.Source{{Name: dir, FS: os.DirFS(dir)}}
	policy, err := policybuild.Build(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	if policy.Warnings != nil {
		t.Error(policy.Warnings)
	}
	files := map[string]string{}
	maps.Copy(files, more)
	for name, data := range policy.Files {
		files[name] = string(data)
	}
	return system(t, files)
}

func proposals(diagnoses ...*Diagnosis) (lines []string) {
	for _, g := range diagnoses {
		for _, fix := range g.Fixes {
			for _, line := range fix.Lines {
				lines = append(lines, filepath.Base(fix.File)+": "+line)
			}
		}
	}
	return lines
}

func printed(t *testing.T, diagnoses ...*Diagnosis) string {
	var b strings.Builder
	if err := Print(&b, diagnoses); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

var causeCases = []struct {
	denial string
	kind   Kind
	says   string
	fix    []string
}{
	{`init vendor_file file execute_no_trans path="/vendor/bin/my-d.sh"`, NeedsDomain, "domain of its own", []string{
		"my_d.te: type my_d, domain;", "my_d.te: type my_d_exec, exec_type, vendor_file_type, file_type;",
		"my_d.te: init_daemon_domain(my_d)", `file_contexts: /vendor/bin/my-d\.sh u:object_r:my_d_exec:s0`}},
	{`init shell_exec file execute_no_trans path="/system/bin/sh"`, NeedsDomain, "give the service a seclabel", nil},
	{`shell system_file file entrypoint path="/system/bin/mksh"`, Mislabelled, "is mislabelled", []string{"file_contexts: /system/bin/mksh u:object_r:shell_exec:s0"}},
	{`daemon device chr_file read path="/dev/sensor"`, WrongLabel, "plat_file_contexts:2 says sensor_device", nil},
	{`shell default_prop property_service set property=debug.x`, WrongLabel, "say debug_prop", nil},
	{`daemon device chr_file read name="rtc0"`, NeedsLabel, "/dev/rtc0 needs a label", []string{
		"device.te: type rtc0_device, dev_type;", "file_contexts: /dev/rtc0 u:object_r:rtc0_device:s0",
		"daemon.te: allow daemon rtc0_device:chr_file { getattr open read };", "daemon.te: allow daemon device:dir search;"}},
	{`daemon device chr_file read path="/dev/b/sensor"`, NeedsLabel, "", []string{
		"file_contexts: /dev/b/sensor u:object_r:sensor_device:s0"}},
	{`daemon device chr_file write path="/dev/b/sensor"`, NeedsLabel, "", []string{
		"device.te: type sensor2_device, dev_type;", "file_contexts: /dev/b/sensor u:object_r:sensor2_device:s0",
		"daemon.te: allow daemon sensor2_device:chr_file write;"}},
	{`app block_device blk_file read path="/dev/block/sda7"`, Neverallow, "forbidden by neverallow appdomain dev_type:blk_file", nil},
	{`daemon proc file read path="/proc/driver/gps"`, NeedsLabel, "", []string{
		"file.te: type proc_gps, fs_type;", "genfs_contexts: genfscon proc /driver/gps u:object_r:proc_gps:s0", "daemon.te: allow daemon proc_gps:file read;"}},
	{`shell system_data_file file write path="/data/misc/notes/a"`, NeedsLabel, "post-fs-data", []string{
		"file.te: type shell_data_file, file_type, data_file_type;", "file_contexts: /data/misc/notes(/.*)? u:object_r:shell_data_file:s0",
		"shell.te: userdebug_or_eng(`allow shell shell_data_file:dir create_dir_perms;')",
		"shell.te: userdebug_or_eng(`allow shell shell_data_file:file create_file_perms;')"}},
	{`daemon daemon_data_file dir search name="daemon"`, MissingRule, "", []string{
		"daemon.te: allow daemon daemon_data_file:dir create_dir_perms;", "daemon.te: allow daemon daemon_data_file:file create_file_perms;"}},
	{`app daemon_data_file dir search name="daemon"`, MissingRule, "", []string{"app.te: allow app daemon_data_file:dir search;"}},
	{`daemon default_prop property_service set property=vendor.gps.fix.count`, NeedsLabel, "", []string{
		"property.te: type vendor_gps_prop, property_type;", "property_contexts: vendor.gps. u:object_r:vendor_gps_prop:s0", "daemon.te: set_prop(daemon, vendor_gps_prop)"}},
	{`daemon system_prop property_service set property=sys.x`, PropertyAccess, "", []string{"daemon.te: set_prop(daemon, system_prop)"}},
	{`daemon system_prop file read name="u:object_r:system_prop:s0"`, PropertyAccess, "", []string{"daemon.te: get_prop(daemon, system_prop)"}},
	{`daemon property_socket sock_file write name="property_service"`, PropertyAccess, "set_prop", []string{"daemon.te: unix_socket_connect(daemon, property, init)"}},
	{`app system_prop property_service set property=sys.x`, Neverallow, "Not proposed: set_prop(app, system_prop) is forbidden", nil},
	{`shell debug_prop property_service set property=debug.x`, Boolean, "setsebool shell_debugs=1", nil},
	{`shell proc_net file read`, Boolean, "changed on the device", nil},
	{`app:c1 app_data_file:c2 file read`, MLS, "l1 == l2", nil},
	{`daemon null_device chr_file setattr`, Constraint, "t1 == init", nil},
	{`shell app_data_file:c2 file read`, MLS, "A rule alone is not enough", nil},
	{`daemon sensor_device chr_file read,write`, MissingRule, "", []string{"daemon.te: allow daemon sensor_device:chr_file write;"}},
	{`daemon daemon capability net_admin`, MissingRule, "", []string{"daemon.te: allow daemon self:capability net_admin;"}},
	{`daemon daemon udp_socket ioctl ioctlcmd=0x8914`, MissingRule, "", []string{"daemon.te: allowxperm daemon self:udp_socket ioctl 0x8914;"}},
	{`daemon sensor_device chr_file ioctl ioctlcmd=0x5401`, MissingRule, "", []string{
		"daemon.te: allowxperm daemon sensor_device:chr_file ioctl 0x5401;", "daemon.te: allow daemon sensor_device:chr_file ioctl;"}},
	{`daemon sensor_device chr_file ioctl ioctlcmd=0x5412`, Neverallow, "neverallowxperm", nil},
	{`shell kmem_device chr_file read name="kmem"`, Dangerous, "public/domain.te:12", nil},
	{`daemon daemon capability sys_module`, Dangerous, "and is dangerous", nil},
	{`daemon daemon capability dac_override`, Dangerous, "owner or mode", nil},
	{`daemon daemon process execmem`, Dangerous, "JIT", nil},
	{`daemon system_prop file relabelfrom`, Dangerous, "forge properties", nil},
	{`daemon rootfs file write`, Dangerous, "root file system", nil},
	{`shell null_device chr_file read`, AlreadyAllowed, "", nil},
	{`daemon null_device system firmware_load`, Undefined, "permission firmware_load of the class system", nil},
	{`wpa null_device chr_file read`, OtherPolicy, `no type "wpa"`, nil},
}

func TestCauses(t *testing.T) {
	s := system(t, map[string]string{
		treepolicy.PlatformCIL: policytest.Platform + `
			(neverallow app system_prop (property_service (set)))
			(allow daemon null_device (chr_file (setattr)))
			(constrain (chr_file (setattr)) (eq t1 init))
			(allow daemon self (udp_socket (ioctl)))
			(allowx daemon self (ioctl udp_socket (0x8913)))
			(neverallowx domain sensor_device (ioctl chr_file (0x5412)))`,
		"/system/etc/selinux/plat_file_contexts":     "/dev(/.*)? u:object_r:device:s0\n/dev/sensor u:object_r:sensor_device:s0\n",
		"/system/etc/selinux/plat_property_contexts": "debug. u:object_r:debug_prop:s0\nsys. u:object_r:system_prop:s0\n* u:object_r:default_prop:s0\n",
	})
	for _, c := range causeCases {
		got := Diagnose(read(t, denial(c.denial)), s)
		if len(got) != 1 || got[0].Kind != c.kind || !strings.Contains(printed(t, got...), c.says) {
			t.Errorf("%s: want %s saying %q, got\n%s", c.denial, c.kind, c.says, printed(t, got...))
		} else if diff := cmp.Diff(c.fix, proposals(got...)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", c.denial, diff)
		}
	}
}

func TestTheKernelNamesWhatThePolicyLacks(t *testing.T) {
	const boot = "[    3.1] SELinux:  Permission firmware_load in class system not defined in policy.\n" +
		"[    3.1] SELinux:  Class memfd_file not defined in policy.\n"
	if got := Diagnose(read(t, boot), System{}); len(got) != 0 {
		t.Errorf("with no denial:\n%s", printed(t, got...))
	}
	got := Diagnose(read(t, boot+denial("kernel vendor_firmware_file system firmware_load")+denial("a a memfd_file create")), System{})
	if len(got) != 2 || proposals(got...) != nil || slices.ContainsFunc(got, func(g *Diagnosis) bool { return g.Kind != Undefined || len(g.Failures) != 1 }) {
		t.Errorf("got\n%s", printed(t, got...))
	}
}

func TestSetPropCoversTheSocket(t *testing.T) {
	got := Diagnose(read(t, denial("a property_socket sock_file write")+denial("b property_socket sock_file write")+
		denial("a system_prop property_service set property=sys.x")), System{})
	want := []string{"b.te: unix_socket_connect(b, property, init)", "a.te: set_prop(a, system_prop)"}
	if diff := cmp.Diff(want, proposals(got...)); diff != "" || len(got[1].Denials) != 2 {
		t.Errorf("%s\n%s", diff, printed(t, got...))
	}
}

func TestUDOOBringUp(t *testing.T) {
	text, err := os.ReadFile(corpus.Path(t, "denials", "udoo-bringup.log"))
	if err != nil {
		t.Fatal(err)
	}
	diagnoses := Diagnose(read(t, string(text)), System{})
	for _, want := range []struct {
		kind        Kind
		about, line string
	}{
		{NeedsLabel, "/dev/rfkill", "file_contexts: /dev/rfkill u:object_r:rfkill_device:s0"},
		{Dangerous, "/dev/mxs_viim", ""},
		{NeedsLabel, "/dev/ttymxc1", "shell.te: userdebug_or_eng(`allow shell ttymxc1_device:chr_file { getattr open read write };')"},
		{Unlabelled, "The file system on mmcblk0p7", "file_contexts: /device(/.*)? u:object_r:device_file:s0"},
		{NeedsLabel, "/sys/module", "genfs_contexts: genfscon sysfs /module/usbtouchscreen/parameters/calibration u:object_r:sysfs_calibration:s0"},
		{NeedsDomain, "/system/bin/magd", "magd.te: init_daemon_domain(magd)"},
		{NeedsDomain, "/system/bin/rfkill", "rfkill.te: init_daemon_domain(rfkill)"},
		{Mislabelled, "/system/bin/mksh", "file_contexts: /system/bin/mksh u:object_r:shell_exec:s0"},
		{PropertyAccess, "bootanim", "bootanim.te: unix_socket_connect(bootanim, property, init)"},
	} {
		if !slices.ContainsFunc(diagnoses, func(g *Diagnosis) bool {
			return g.Kind == want.kind && strings.HasPrefix(g.Cause, want.about) && (want.line == "" || slices.Contains(proposals(g), want.line))
		}) {
			t.Errorf("missing: %v", want)
		}
	}
	count := 0
	for _, g := range diagnoses {
		count += len(g.Denials)
	}
	if count != 28 {
		t.Errorf("%d denials are explained, want all 28", count)
	}
	for _, line := range proposals(diagnoses...) {
		for _, generic := range []string{"device", "unlabeled", "sysfs", "system_file", "rootfs", "system_data_file"} {
			if strings.Contains(line, ": allow ") && strings.Contains(line, " "+generic+":") {
				t.Errorf("a rule on a generic type: %s", line)
			}
		}
	}
}

// The compiler checks the assertions, so this also shows that none is broken.
func TestProposalsBuild(t *testing.T) {
	overlay := filepath.Join(t.TempDir(), "my overlay, é")
	policytest.WriteTree(t, overlay, map[string]string{"sepolicy/gpsd.te": "type gpsd, domain; # no final newline"})
	build := func() System { return stock(t, overlay, policybuild.Options{}, nil) }
	var text string
	for _, short := range []string{
		`init vendor_file file execute_no_trans path="/vendor/bin/magd"`,
		`init system_file file execute_no_trans path="/system/bin/type"`,
		`gpsd vendor_file file entrypoint path="/vendor/bin/gpsd"`,
		`gpsd device chr_file read,write,ioctl path=2F6465762F6120602723 ioctlcmd=0x5401`,
		`gpsd device chr_file create name="__null__"`,
		`gpsd block_device blk_file read path="/dev/block/sdz9"`,
		`gpsd sysfs file write path="/sys/devices/platform/2198000.mmc/gain"`,
		`gpsd sysfs file read path="/sys/devices/platform/soc@0/a:b"`,
		`gpsd proc file read name="gps"`,
		`gpsd unlabeled dir search path="/factory"`,
		`gpsd vendor_data_file file write path="/data/vendor/gps/fix"`,
		`gpsd default_prop property_service set property=gps.fix`,
		`gpsd property_socket sock_file write name="property_service"`,
		`gpsd gpsd capability sys_module,net_admin`,
		`gpsd kernel security load_policy`,
		`gpsd system_file file write`,
		`gpsd init process ptrace`,
	} {
		text += denial(short)
	}
	diagnoses := Diagnose(read(t, text), build())
	if changed, err := WriteOverlay(overlay, diagnoses); err != nil || len(changed) < 7 {
		t.Fatal(changed, err)
	}
	if changed, err := WriteOverlay(overlay, diagnoses); err != nil || changed != nil {
		t.Errorf("a second run changed %v: %v", changed, err)
	}
	after := build()
	if context, _ := after.Files.Lookup("/dev/a `'#", 0); context != "u:object_r:a_device:s0" || !after.Policy.Allows("gpsd", "a_device", "chr_file", "write") {
		t.Errorf("the node is %s, or gpsd may not write it:\n%s", context, printed(t, diagnoses...))
	}
	if domain, _ := after.Policy.Transition("init", "magd_exec", "process", ""); domain != "magd" {
		t.Errorf("magd runs as %q", domain)
	}
}

func TestOverlayKeepsTheUsersText(t *testing.T) {
	diagnoses := Diagnose(read(t, denial("d d capability net_admin")), System{})
	const added = "\n# No rule gives d this access to itself.\nallow d self:capability net_admin;\n"
	for old, want := range map[string]string{
		"# caf\xe9":         "# caf\xe9\n" + added,
		"# a\r\n":           "# a\r\n" + strings.ReplaceAll(added, "\n", "\r\n"),
		inUTF16("# 中文\r\n"): "# 中文\n" + added,
	} {
		dir := t.TempDir()
		policytest.WriteTree(t, dir, map[string]string{"sepolicy/d.te": old})
		_, err := WriteOverlay(dir, diagnoses)
		if got, _ := os.ReadFile(filepath.Join(dir, "sepolicy/d.te")); err != nil || string(got) != want {
			t.Errorf("%q became %q: %v", old, got, err)
		}
	}
}

func TestOverlayKeepsOtherFiles(t *testing.T) {
	dir := t.TempDir()
	policytest.WriteTree(t, dir, map[string]string{"sepolicy/d.te.new": "my draft"})
	_, err := WriteOverlay(dir, Diagnose(read(t, denial("d d capability net_admin")), System{}))
	draft, _ := os.ReadFile(filepath.Join(dir, "sepolicy/d.te.new"))
	if entries, _ := os.ReadDir(filepath.Join(dir, PolicyDir)); err != nil || string(draft) != "my draft" || len(entries) != 2 {
		t.Errorf("the draft is %q among %v: %v", draft, entries, err)
	}
}

func TestShellRulesStayOutOfReleases(t *testing.T) {
	overlay := t.TempDir()
	diagnoses := Diagnose(read(t, denial("shell i2c_device chr_file read")+denial("shell net_prop property_service set property=net.x")), System{})
	for _, want := range []int{1, 0} {
		if changed, err := WriteOverlay(overlay, diagnoses); err != nil || len(changed) != want {
			t.Fatal(changed, err)
		}
	}
	for _, release := range []bool{false, true} {
		p := stock(t, overlay, policybuild.Options{Release: release}, nil).Policy
		if p.Allows("shell", "i2c_device", "chr_file", "read") == release || p.Allows("shell", "net_prop", "property_service", "set") == release {
			t.Errorf("release=%v has the wrong rules", release)
		}
	}
}
