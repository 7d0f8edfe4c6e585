package denials

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/testkit/policytest"
)

// A touch is one logged access to a path or a property.
type touch struct{ domain, class, name, perms string }

func (s System) typeOf(a touch) string {
	if a.class == "property_service" {
		context, _ := s.Properties.Index.Lookup(a.name)
		return binpolicy.TypeOf(context)
	}
	return binpolicy.TypeOf(treepolicy.LabelOf(s.Policy, s.Files, a.name, treepolicy.FileType(a.class)).Context)
}

// randomProduct has some daemons use a few folders, nodes, kernel files, properties and services, all with the product's number in their names.
func randomProduct(r *rand.Rand, n int) (touches []touch) {
	pick := func(words string) string {
		all := strings.Fields(words)
		return strings.ReplaceAll(all[r.IntN(len(all))], "#", fmt.Sprint(n))
	}
	for range 4 + r.IntN(14) {
		a := touch{domain: pick("web#d key#d probe#d"), class: "file", perms: pick("read,open read,open write,open create,write,open unlink")}
		switch r.IntN(10) {
		case 0:
			a.class, a.perms, a.name = "chr_file", pick("read,open read,write,open"), pick("/dev/ttyUSB#0 /dev/ttyUSB#1 /dev/i2c-#0 /dev/pump# /dev/acme/pump#")
		case 1:
			a.perms, a.name = pick("read,open write,open"), pick("/sys/devices/platform/pump#/ /sys/devices/platform/fan#/leds/red/")+pick("rate gain rate2")
		case 2:
			a.class, a.perms, a.name = "property_service", "set", pick("vendor.gw#.mode vendor.gw#.mode2 vendor.gw#.up ctl.restart$web# ctl.restart$web#x ctl.stop$web#")
		case 3:
			a.class, a.perms, a.name = "dir", pick("write,add_name read,open"), pick("/data/vendor/www# /data/vendor/ssh# /data/vendor/ssh#/keys")
		default:
			a.name = pick("/data/vendor/www#/ /data/vendor/www#/cache/ /data/vendor/ssh#/ /data/vendor/ssh#/keys/old/ /data/misc/web#/ /data/vendor/# "+
				"/run/web#/ /run/# /data/var/lib/db#/ /data/var/log/db#/ /data/var/log/#") + pick("a b key.pem")
		}
		touches = append(touches, a)
	}
	return touches
}

func soleWriter(touches []touch, a touch) bool {
	return !slices.ContainsFunc(touches, func(b touch) bool { return b.name == a.name && b.domain != a.domain && b.perms != "read,open" })
}

// The advice for a log compiles, allows all of it, and gives no domain what only others have touched.
func TestAdviceIsLeastPrivilege(t *testing.T) {
	const products = 60
	r := rand.New(rand.NewPCG(7, 8))
	var touches []touch
	var declarations, log string
	for n := 1; n <= products; n++ {
		touches = append(touches, randomProduct(r, n)...)
		declarations += fmt.Sprintf("type web%dd, domain; type key%[1]dd, domain; type probe%[1]dd, domain;\n", n)
	}
	overlay := func() string {
		dir := t.TempDir()
		policytest.WriteTree(t, dir, map[string]string{"sepolicy/daemons.te": declarations})
		return dir
	}
	before := stock(t, overlay(), policybuild.Options{}, nil)
	touched, domains := map[[2]string]bool{}, map[string]bool{}
	for _, a := range touches {
		field := map[bool]string{true: "property=%s", false: "path=%q"}[a.class == "property_service"]
		log += denial(fmt.Sprintf("%s %s %s %s "+field, a.domain, before.typeOf(a), a.class, a.perms, a.name))
		touched[[2]string{a.domain, a.name}], domains[a.domain] = true, true
	}
	dir := overlay()
	diagnoses := Diagnose(read(t, log), before)
	if _, err := WriteOverlay(dir, diagnoses); err != nil {
		t.Fatal(err)
	}
	after := stock(t, dir, policybuild.Options{}, nil)
	for _, a := range touches {
		for perm := range strings.SplitSeq(a.perms, ",") {
			if !after.Policy.Allows(a.domain, after.typeOf(a), a.class, perm) {
				t.Errorf("%v: %s is not allowed on %s", a, perm, after.typeOf(a))
			}
		}
		if strings.HasPrefix(a.name, "/run/") && strings.HasPrefix(a.perms, "create") && soleWriter(touches, a) &&
			(!after.Policy.Allows(a.domain, after.typeOf(a), a.class, "unlink") || !after.Policy.Allows(a.domain, after.typeOf(touch{class: "dir", name: path.Dir(a.name)}), "dir", "remove_name")) {
			t.Errorf("%v: it cannot remove what it has made", a)
		}
		for dir := path.Dir(a.name); len(dir) > 1; dir = path.Dir(dir) {
			if typ := after.typeOf(touch{class: "dir", name: dir}); !after.Policy.Allows(a.domain, typ, "dir", "search") {
				t.Errorf("%v: it cannot pass %s, which is %s", a, dir, typ)
			}
		}
	}
	bystanders := []touch{{class: "chr_file", name: "/dev/ttyAMA0"}, {class: "property_service", name: "ctl.restart$netcfg"}, {class: "file", name: "/data/vendor/other"},
		{class: "file", name: "/run/other"}, {class: "file", name: "/data/var/log/other"}}
	for _, a := range slices.Concat(touches, bystanders) {
		for _, domain := range slices.Sorted(maps.Keys(domains)) {
			for _, perm := range []string{"open", "read", "write", "unlink", "set"} {
				if a.class != "dir" && !touched[[2]string{domain, a.name}] && after.Policy.Allows(domain, after.typeOf(a), a.class, perm) {
					t.Errorf("%s may %s %s, which is %s, and which only others touched", domain, perm, a.name, after.typeOf(a))
				}
			}
		}
	}
}

// The log is that of a permissive boot, in which one script makes keys for a web server and for SSH.
func TestAGatewaysFoldersStayApart(t *testing.T) {
	log, err := os.ReadFile("testdata/gateway.log")
	if err != nil {
		t.Fatal(err)
	}
	text := strings.Join(proposals(Diagnose(read(t, string(log)), System{})...), "\n")
	for pattern, want := range map[string]bool{
		`: /data/vendor/www\(/\.\*\)\? u:object_r:www_data_file`: true, `: /data/vendor/ssh\(/\.\*\)\? u:object_r:ssh_data_file`: true,
		`: allow nginx www_data_file:file`: true, `: allow dropbear ssh_data_file:file`: true, `: ctl\.restart\$sensord \S+ exact`: true,
		`allow nginx ssh_|allow dropbear www_|/data/vendor/(t1|\\\.ssh)|ctl_restart_prop|vendor_data_file:|: type keygen_`: false,
	} {
		if regexp.MustCompile(pattern).MatchString(text) != want {
			t.Errorf("%s: want %v in\n%s", pattern, want, text)
		}
	}
}

func TestNoPathIsInvented(t *testing.T) {
	const control = `pumpd device chr_file read name="control" dev="tmpfs" ino=77`
	tell(t, System{}, []story{
		{control, NeedsLabel, "path of control is unknown", []string{
			"device.te: # type control_device, dev_type;", "pumpd.te: # allow pumpd control_device:chr_file { getattr open read };",
			"file_contexts: # PATH/control u:object_r:control_device:s0"}},
		{`pumpd vendor_data_file dir create name="pumpd"`, NeedsLabel, "is unknown", []string{
			"file.te: # type pumpd_pumpd_data_file, file_type, data_file_type;", "pumpd.te: # allow pumpd pumpd_pumpd_data_file:dir create;",
			"file_contexts: # PATH/pumpd(/.*)? u:object_r:pumpd_pumpd_data_file:s0"}},
		{`pumpd vendor_data_file dir write name="vendor"`, NeedsLabel, "all daemons share", nil},
		{`pumpd serial_device chr_file write name="ttyUSB0"`, NeedsLabel, "the type serial_device would cover", []string{
			"device.te: type ttyusb0_device, dev_type;", "file_contexts: /dev/ttyUSB0 u:object_r:ttyusb0_device:s0",
			"pumpd.te: allow pumpd ttyusb0_device:chr_file { getattr open write };"}},
	})
	device := System{Locate: func(nodes []Node) map[Node][]string {
		found, _ := Locate(nodes, func(string) (string, error) { return "77 /dev/mapper/control\n77 /data/other\n", nil })
		return found
	}}
	tell(t, device, []story{{control, NeedsLabel, "", []string{
		"device.te: type control_device, dev_type;", "file_contexts: /dev/mapper/control u:object_r:control_device:s0",
		"pumpd.te: allow pumpd control_device:chr_file { getattr open read };"}}})
}

func TestTheRealCause(t *testing.T) {
	tell(t, System{}, []story{
		{"vendor_init vendor_init capability sys_module", Dangerous, "list it in modules.load there", nil},
		{"proxy proxy capability sys_ptrace", Dangerous, `Then "dontaudit proxy self:capability sys_ptrace;" keeps`, nil},
		{"init init capability2 mac_admin", UnknownContext, "init sets a label that the policy does not define", nil},
		{"init init capability2 mac_admin\n!audit: type=1401 audit(1.0:3): op=setxattr invalid_context=\"u:object_r:a_file:s0\"", UnknownContext, "Declare a_file", nil},
	})
	overlay := t.TempDir()
	policytest.WriteTree(t, overlay, map[string]string{"sepolicy/a.te": "type chimed, domain, coredomain;\n"})
	s := stock(t, overlay, policybuild.Options{}, map[string]string{"/vendor/etc/audio/levels.xml": "", "/vendor/etc/twice": "", "/vendor/etc/audio/twice": ""})
	tell(t, s, []story{
		{`chimed logd_exec file read name="levels.xml"`, WrongLabel, "/vendor/etc/audio/levels.xml is labelled logd_exec", nil},
		{`chimed logd_exec file getattr name="twice"`, MissingRule, "", []string{"chimed.te: allow chimed logd_exec:file getattr;"}},
	})
}

func TestTheShellsRulesFollowTheImage(t *testing.T) {
	const tried, login = "shell proc_net file getattr\n", "shell sshd fd use\n"
	for _, c := range []struct {
		build     Build
		log       string
		debugOnly int
	}{{UnknownBuild, tried, 1}, {ReleaseBuild, tried, 0}, {UnknownBuild, tried + login, 0}, {DebugBuild, tried + login, 1}} {
		if text := printed(t, Diagnose(read(t, logOf(c.log)), System{Build: c.build})...); strings.Count(text, debugOnly) != c.debugOnly {
			t.Errorf("%+v:\n%s", c, text)
		}
	}
	// The overlay's rule for debug images does not stand in for one that a release needs.
	dir := t.TempDir()
	for i, build := range []Build{DebugBuild, ReleaseBuild, DebugBuild} {
		if changed, err := WriteOverlay(dir, Diagnose(read(t, logOf(tried)), System{Build: build})); err != nil || (changed != nil) != (i < 2) {
			t.Errorf("run %d changed %v: %v", i, changed, err)
		}
	}
}

// A later boot shows that a second daemon uses a part of what the first was given.
func TestANewcomerGetsOnlyWhatItUses(t *testing.T) {
	overlay := t.TempDir()
	policytest.WriteTree(t, overlay, map[string]string{
		"sepolicy/a.te": "type sensord, domain; type uploader, domain; type web, domain; type probe, domain; type sensord_data_file, file_type, data_file_type;\n" +
			"allow sensord sensord_data_file:dir create_dir_perms; allow sensord sensord_data_file:file create_file_perms;\n",
		"sepolicy/file_contexts": "/data/vendor/plant(/.*)? u:object_r:sensord_data_file:s0\n",
	})
	log := denial(`uploader sensord_data_file file read,open path="/data/vendor/plant/samples/today"`) +
		denial(`web sensord_data_file file read,open path="/data/vendor/plant/key.pub"`) + denial(`probe sensord_data_file file read name="level"`) +
		denial(`web shell_tmpfs file create name="upload7"`) + denial(`web shell_tmpfs file write,open path="/tmp/upload7"`)
	if _, err := WriteOverlay(overlay, Diagnose(read(t, log), stock(t, overlay, policybuild.Options{}, nil))); err != nil {
		t.Fatal(err)
	}
	after := stock(t, overlay, policybuild.Options{}, nil)
	if typ, _ := after.Policy.Transition("web", "shell_tmpfs", "file", "upload8"); !after.Policy.Allows("web", typ, "file", "write") ||
		after.Policy.Allows("web", "shell_tmpfs", "file", "write") {
		t.Errorf("its files in /tmp are %q, and it may write those of others, or not its own", typ)
	}
	after.wantAccess(t, map[touch]bool{
		{"web", "file", "/data/vendor/plant/key.pub", "read"}: true, {"sensord", "file", "/data/vendor/plant/key.pub", "write"}: true,
		{"web", "file", "/data/vendor/plant/key", "read"}: false, {"probe", "file", "/data/vendor/plant/key", "read"}: false,
		{"uploader", "file", "/data/vendor/plant/samples/today", "read"}: true, {"uploader", "dir", "/data/vendor/plant", "search"}: true,
		{"sensord", "file", "/data/vendor/plant/samples/today", "append"}: true,
		{"uploader", "file", "/data/vendor/plant/key", "read"}:            false, {"uploader", "file", "/data/vendor/plant/samples/today", "write"}: false,
	})
}

// Without the policy, a rule on a new type that had the name of an old one would cover all of that.
func TestANewTypeIsNoneOfTheLogs(t *testing.T) {
	text := printed(t, Diagnose(read(t, logOf(`probe ctl_restart_prop property_service set property=ctl.restart
		vault keys_data_file file read path="/data/misc/keys/a"
		web vendor_data_file file read path="/data/vendor/keys/b"
		api vendor_data_file file read path="/data/vendor/keys/b"`)), System{})...)
	if strings.Contains(text, "set_prop(probe, ctl_restart_prop)") || !strings.Contains(text, "allow web keys2_data_file:file") {
		t.Error(text)
	}
}

func TestAServerCanReplaceItsSocket(t *testing.T) {
	text := printed(t, Diagnose(read(t, logOf(`cached run_file sock_file create path="/run/cache/socket"
		app run_file sock_file write path="/run/cache/socket"`)), System{})...)
	if !strings.Contains(text, "allow cached cache_run_file:sock_file create_file_perms;") || !strings.Contains(text, "allow app cache_run_file:sock_file write;") {
		t.Error(text)
	}
}

func TestARenamedFileShowsItsFolder(t *testing.T) {
	text := printed(t, Diagnose(read(t, logOf(`keygen vendor_data_file file rename name="key.tmp7" dev="vda3" ino=35
		login vendor_data_file file open path="/data/vendor/ssh/key" dev="vda3" ino=35`)), System{})...)
	if !strings.Contains(text, "/data/vendor/ssh/key.tmp7") || strings.Contains(text, "unknown") {
		t.Error(text)
	}
}
