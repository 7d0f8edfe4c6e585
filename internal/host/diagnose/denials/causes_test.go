package denials

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/policytest"
)

// A story is a log that has one cause.
type story struct {
	log  string // lines for denial, or after "!" lines as they are
	kind Kind
	says string
	fix  []string
}

func logOf(lines string) (text string) {
	for line := range strings.Lines(lines) {
		if raw, ok := strings.CutPrefix(strings.TrimSpace(line), "!"); ok {
			text += raw + "\n"
		} else {
			text += denial(line)
		}
	}
	return text
}

func tell(t *testing.T, s System, stories []story) {
	t.Helper()
	for _, c := range stories {
		got := Diagnose(read(t, logOf(c.log)), s)
		text := printed(t, got...)
		if len(got) != 1 || got[0].Kind != c.kind || !strings.Contains(text, c.says) || strings.Contains(text, "not tried") {
			t.Errorf("%s\nwant one %s saying %q, got\n%s", c.log, c.kind, c.says, text)
		} else if diff := cmp.Diff(c.fix, proposals(got...)); diff != "" {
			t.Errorf("%s (-want +got):\n%s\n%s", c.log, diff, text)
		}
	}
}

const battery = `hal_health_default sysfs file open path="/sys/devices/platform/i2c-2/2-0055/power_supply/cell/capacity"
	hal_health_default sysfs file read,open path="/sys/devices/platform/i2c-2/2-0055/power_supply/cell/status"`

var batteryFix = []string{"genfs_contexts: genfscon sysfs /devices/platform/i2c-2/2-0055/power_supply u:object_r:sysfs_batteryinfo:s0"}

func TestOneCauseWithoutATree(t *testing.T) {
	tell(t, System{}, []story{
		{battery, NeedsLabel, "sysfs_batteryinfo", batteryFix},
		{`netd unlabeled dir search name="/" dev="vdb"
		  netd unlabeled file read name="libc.so" dev="vdb"
		  vold unlabeled file open path="/vendor/etc/a" dev="vdb"`, Unlabelled, "on vdb has no labels", nil},
		{`!avc: denied { read } for name="a" dev="vdb" scontext=u:r:netd:s0 tcontext=u:object_r:unlabeled:s0 tclass=file permissive=0 trawcon="u:object_r:old_file:s0"`,
			Unlabelled, "u:object_r:old_file:s0", nil},
		{`kernel system_file file execute_no_trans pid=1 comm="init" path="/system/bin/init"
		  kernel tmpfs sock_file create pid=1 comm="init" name="property_service"
		  kernel logd_exec file execute_no_trans pid=9 comm="init" path="/system/bin/logd"
		  kernel device chr_file read pid=9 comm="logd" name="kmsg"`, KernelDomain, "Init's label is system_file",
			[]string{"file_contexts: /system/bin/init u:object_r:init_exec:s0"}},
		{`kernel default_prop property_service set property=a.b`, KernelDomain, "Look at init's label", nil},
		{`kernel unlabeled file execute pid=1 comm="init" name="init" dev="vda"
		  kernel tmpfs dir write pid=1 comm="init"`, Unlabelled, "Init is on it", nil},
		{`kernel vendor_firmware_file file read pid=40 comm="kworker/0:1"`, MissingRule, "", []string{"kernel.te: allow kernel vendor_firmware_file:file read;"}},
		{`init vendor_file file execute_no_trans pid=70 comm="init" path="/vendor/bin/pumpd"
		  init init udp_socket create pid=70 comm="pumpd"`, NeedsDomain, "gets no rule", []string{
			"pumpd.te: type pumpd, domain;", "pumpd.te: type pumpd_exec, exec_type, vendor_file_type, file_type;",
			"pumpd.te: init_daemon_domain(pumpd)", "file_contexts: /vendor/bin/pumpd u:object_r:pumpd_exec:s0"}},
		{`pumpd vendor_data_file dir write name="pump"
		  pumpd vendor_data_file dir add_name name="state"
		  pumpd vendor_data_file file create name="state"
		  pumpd vendor_data_file file write,open path="/data/vendor/pump/logs/today"`, NeedsLabel, "", []string{
			"file.te: type pumpd_data_file, file_type, data_file_type;", "file_contexts: /data/vendor/pump(/.*)? u:object_r:pumpd_data_file:s0",
			"pumpd.te: allow pumpd pumpd_data_file:dir create_dir_perms;", "pumpd.te: allow pumpd pumpd_data_file:file create_file_perms;"}},
		{`pumpd pumpd tcp_socket create
		  pumpd port tcp_socket name_bind src=8080
		  pumpd node tcp_socket node_bind`, MissingRule, "use the network", []string{"pumpd.te: net_domain(pumpd)"}},
		{`pumpd modemd binder call`, MissingRule, "", []string{"pumpd.te: binder_call(pumpd, modemd)"}},
		{`pumpd kernel tcp_socket read`, WrongLabel, "multipathtcp=0", nil},
		{`pumpd sysfs file read path="/sys/devices/platform/soc@0/pump/rate"
		  pumpd sysfs file write path="/sys/devices/platform/soc@0/pump/gain"`, NeedsLabel, "", []string{
			"file.te: type sysfs_pump, fs_type, sysfs_type;", "genfs_contexts: genfscon sysfs /devices/platform/soc@0/pump u:object_r:sysfs_pump:s0",
			"pumpd.te: allow pumpd sysfs_pump:dir search;", "pumpd.te: allow pumpd sysfs_pump:file { read write };"}},
		{`pumpd proc file read path="/proc/412/net/pump"`, NeedsLabel, "", []string{
			"file.te: type proc_pump, fs_type, proc_type;", "genfs_contexts: genfscon proc /net/pump u:object_r:proc_pump:s0", "pumpd.te: allow pumpd proc_pump:file read;"}},
	})
}

func TestDangerNeedsNoTree(t *testing.T) {
	var stories []story
	for _, log := range []string{
		"d d process setcurrent\nd init process dyntransition", "d vendor_init process transition", "d other process dyntransition",
		`init system_file file entrypoint path="/system/bin/helper"`,
		"d system_block_device blk_file write", "d root_block_device blk_file read,write,open", "d boot_block_device blk_file write",
		"d super_block_device blk_file write", "d userdata_block_device blk_file read",
		`d block_device blk_file write path="/dev/block/mmcblk0"`, `d block_device blk_file write name="system_a"`, `d device chr_file read name="mem"`,
		"d d capability sys_rawio", "d d cap_userns sys_rawio", "d d capability mknod", "d d capability sys_module", "d vendor_file system module_load",
		"d labeledfs filesystem remount", "d system_file dir mounton", "d vendor_file file relabelto", "d d_data_file file execute",
	} {
		stories = append(stories, story{log, Dangerous, "", nil})
	}
	tell(t, System{}, append(stories,
		story{"d pump_lib_file file execute", MissingRule, "", []string{"d.te: allow d pump_lib_file:file execute;"}},
		story{"vold userdata_block_device blk_file write", MissingRule, "", []string{"vold.te: allow vold userdata_block_device:blk_file write;"}},
	))
}

func TestFailuresWithoutADenial(t *testing.T) {
	tell(t, System{}, []story{
		{"![ 2.1] init: Warning!  Service pump-setup needs a SELinux domain defined; please fix!", NeedsDomain, "pump-setup needs a domain", []string{
			"pump_setup.te: # type pump_setup, domain, coredomain;", "pump_setup.te: # type pump_setup_exec, exec_type, system_file_type, file_type;",
			"pump_setup.te: # init_daemon_domain(pump_setup)", "file_contexts: # PATH/pump-setup u:object_r:pump_setup_exec:s0"}},
		{`!init: Could not start service 'a': File /vendor/bin/a(labeled "u:object_r:a_exec:s0") has incorrect label or no domain transition from u:r:init:s0 to another SELinux domain defined.`,
			NeedsDomain, "/vendor/bin/a needs", []string{"a.te: init_daemon_domain(a)"}},
		{"!init: service 'a': /vendor/bin/a is labelled u:object_r:a_exec:s0, which has no domain transition from init. Add", NeedsDomain, "", []string{"a.te: init_daemon_domain(a)"}},
		{`!SELinux:  Context u:object_r:a_file:s0 is not valid (left unmapped).
		  !audit: type=1401 audit(1.0:3): op=setxattr invalid_context="u:object_r:a_file:s0"`, UnknownContext, "Declare a_file", nil},
		{"!init: cannot setexeccon('u:r:a:s0') for a: Invalid argument", UnknownContext, "seclabel", nil},
		{"!type=1401 audit(1.0:3): op=security_bounded_transition seresult=denied oldcontext=u:r:a:s0 newcontext=u:r:b:s0", Constraint, "nosuid", nil},
		{"!SELinux: (dev mmcblk0p2, type ext4) has no security xattr handler", Unlabelled, "CONFIG_EXT4_FS_SECURITY", nil},
		{"!init: SELinux: Could not set context for /vendor/a:  Read-only file system", WrongLabel, "when it is built", nil},
		{"!init: Do not have permissions to set 'a.b' to '1' in property file '/vendor/build.prop': SELinux permission check failed", PropertyAccess, "vendor_init", nil},
		{`!01-01 00:00:01.000   9   9 E libc    : Access denied finding property "ro.serialno"`, PropertyAccess, "get_prop", nil},
		{"!SELinux: seapp_context_lookup:  No match for app with uid 1000, seinfo default, name a.b", NeedsDomain, "seapp_contexts", nil},
		{"!SELinux:  policydb version 33 does not match my version range 15-30\n!init: SELinux:  Could not load policy:  Invalid argument", PolicyLoad, "up to 30", nil},
		{"!init: /system/bin/secilc: Failed to resolve typeattributeset statement at /vendor/etc/selinux/vendor_sepolicy.cil:12", PolicyLoad, "different builds", nil},
	})
}

func TestAdviceForOurPolicy(t *testing.T) {
	overlay := t.TempDir()
	policytest.WriteTree(t, overlay, map[string]string{
		"sepolicy/a.te": "type pumpd, domain;\ntype flasher, domain, may_write_system_disk;\ntype journal_file, file_type, data_file_type;\n" +
			"type plant_file, file_type, vendor_file_type;\ntype recipe_file, file_type, vendor_file_type;\ntype ours, domain, coredomain;\n" +
			"type sysfs_pwm, fs_type, sysfs_type;\nr_dir_file(pumpd, sysfs_pwm)\n",
		"sepolicy/private/a.te":   "type hidden_file, file_type;\n",
		"sepolicy/file_contexts":  "/data/vendor/journal(/.*)? u:object_r:journal_file:s0\n/vendor/plant(/.*)? u:object_r:plant_file:s0\n/vendor/plant/r u:object_r:recipe_file:s0\n",
		"sepolicy/genfs_contexts": "genfscon sysfs /devices/platform/one/pwm u:object_r:sysfs_pwm:s0\n",
	})
	files := map[string]string{"/vendor/etc/init/a.rc": "service pump-setup /vendor/bin/setup.sh\non post-fs-data\n    mkdir /data/misc/flow\n"}
	stories := []story{
		{`init system_file file execute_no_trans path="/system/bin/netcfg"`, WrongLabel, "says netcfg_exec", nil},
		{`pumpd sysfs file read path="/sys/devices/platform/two/pwm/pwmchip0/npwm"`, NeedsLabel, "its kind has sysfs_pwm",
			[]string{"genfs_contexts: genfscon sysfs /devices/platform/two/pwm u:object_r:sysfs_pwm:s0"}},
		{`ours recipe_file file open path="/vendor/plant/r"`, MissingRule, "", []string{
			"ours.te: allow ours recipe_file:file { getattr open };", "ours.te: allow ours plant_file:dir search;"}},
	}
	t.Run("monolithic", func(t *testing.T) {
		tell(t, stock(t, overlay, policybuild.Options{Layout: policybuild.Monolithic}, files), stories)
	})
	tell(t, stock(t, overlay, policybuild.Options{}, files), append(stories, []story{
		{`pumpd journal_file dir search name="journal"`, MissingRule, "", []string{
			"pumpd.te: allow pumpd journal_file:dir create_dir_perms;", "pumpd.te: allow pumpd journal_file:file create_file_perms;"}},
		{`pumpd system_data_file dir write name="flow"`, NeedsLabel, "", []string{
			"file.te: type pumpd_data_file, file_type, data_file_type, core_data_file_type;", "file_contexts: /data/misc/flow(/.*)? u:object_r:pumpd_data_file:s0",
			"pumpd.te: allow pumpd pumpd_data_file:dir create_dir_perms;", "pumpd.te: allow pumpd pumpd_data_file:file create_file_perms;"}},
		{"pumpd proc_net dir search\npumpd pumpd tcp_socket create", MissingRule, "", []string{"pumpd.te: net_domain(pumpd)"}},
		{"!init: Service pump-setup does not have a SELinux domain defined.", NeedsDomain, "", []string{
			"setup.te: type setup, domain;", "setup.te: type setup_exec, exec_type, vendor_file_type, file_type;",
			"setup.te: init_daemon_domain(setup)", `file_contexts: /vendor/bin/setup\.sh u:object_r:setup_exec:s0`}},
		{`pumpd system_block_device blk_file write`, Dangerous, "typeattribute pumpd may_write_system_disk;", nil},
		{`flasher system_block_device blk_file write`, MissingRule, "", []string{"flasher.te: allow flasher system_block_device:blk_file write;"}},
		{`netcfg hidden_file file read`, MissingRule, "Add to sepolicy/private/netcfg.te", []string{"netcfg.te: allow netcfg hidden_file:file read;"}},
		{`pumpd hidden_file file read`, Neverallow, "private to the platform", nil},
	}...))
}

// Each of these looks right until it is compiled.
func TestAdviceThatFailsIsWithdrawn(t *testing.T) {
	s := system(t, map[string]string{
		treepolicy.PlatformCIL: policytest.Platform + `
			(type secret_file)(typeattribute netdomain)(allow netdomain self (udp_socket (create bind)))
			(allow netdomain kmem_device (chr_file (read)))
			(neverallow app secret_file (dir (search)))
			(genfscon proc /twice (u object_r proc ((s0) (s0))))`,
		"/system/etc/selinux/plat_file_contexts": "/secret u:object_r:secret_file:s0\n/data/misc/a u:object_r:system_data_file:s0\n",
	})
	tell(t, s, []story{
		{`daemon daemon udp_socket bind`, Neverallow, "public/domain.te:12", nil},
		{`app system_file file open path="/secret/a"`, Neverallow, "neverallow app secret_file:dir search", nil},
		{`daemon proc file read path="/proc/twice"`, NeedsLabel, "Not proposed", nil},
		{`daemon system_data_file dir write path="/data/misc/a"`, NeedsLabel, "another line wins", nil},
	})
	got := Diagnose(read(t, logOf("daemon daemon udp_socket bind\ndaemon proc file read path=/proc/twice\ndaemon daemon capability net_admin")), s)
	if diff := cmp.Diff([]string{"daemon.te: allow daemon self:capability net_admin;"}, proposals(got...)); diff != "" {
		t.Errorf("good advice beside bad: %s", diff)
	}
}

func TestAdviceForAndroid(t *testing.T) {
	s, _ := LoadSystem(t.Context(), corpus.Root(t, "android-11"))
	tell(t, s, []story{
		{battery, NeedsLabel, "", batteryFix},
		{`init system_file file execute_no_trans path="/system/bin/logd"`, WrongLabel, "says logd_exec", nil},
		{`hal_light_default default_android_service service_manager add name=vendor.acme.lamp.ILamp/default`, NeedsLabel, "", []string{
			"service.te: type lamp_service, service_manager_type, vendor_service;", "service_contexts: vendor.acme.lamp.ILamp/default u:object_r:lamp_service:s0",
			"hal_light_default.te: allow hal_light_default lamp_service:service_manager { add find };"}},
	})
}
