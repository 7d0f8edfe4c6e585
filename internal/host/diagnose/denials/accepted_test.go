package denials

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/testkit/policytest"
)

// accepted are written after ten merged changes whose messages quote their
// denials: five of sonyxperiadev/device-sony-sepolicy and five of
// GrapheneOS/device_google_redbull-sepolicy, named by their commits. The names
// are made up. fix has a pattern for each line of the change that the log is
// about; a rule may have fewer permissions than the change gave.
var accepted = []struct {
	commit, log string
	fix         []string
}{
	{"c2cf2d2e2a", `modemd device chr_file getattr path="/dev/link_01_pipe_2"`,
		[]string{`type \w+, dev_type;`, `/dev/link\S+ u:object_r:\w+_device:s0`, `allow modemd link\w+_device:chr_file`}},
	{"203bd72f57", `modemd sysfs_wake_lock file append name="wake_lock"`, []string{`wakelock_use\(modemd\)`}},
	{"26c5724af8", "viewer:c1 wlan_hwservice hwservice_manager find interface=vendor.acme.wlan::IWlan\nviewer:c1 modemd binder call",
		[]string{`type \w+_app, domain;`, `user=_app .*domain=`}},
	{"a51948b163", "modemd device chr_file read name=\"ctl-0\"\nmodemd device chr_file open path=\"/dev/ctl-0\"\nmodemd device chr_file ioctl path=\"/dev/ctl-0\" ioctlcmd=0xcc07",
		[]string{`type \w+, dev_type;`, `/dev/ctl\S+ u:object_r:\w+_device:s0`, `allow modemd ctl\w+_device:chr_file`}},
	{"deaa96d030", "modemd sysfs_link dir read name=\"devices\"\nmodemd sysfs_modem dir search name=\"soc:modem0\"",
		[]string{`r_dir_file\(modemd, sysfs_link\)|allow modemd sysfs_link:file`, `r_dir_file\(modemd, sysfs_modem\)|allow modemd sysfs_modem:file`}},
	{"e6f04e137d", "phone default_android_service service_manager find name=vendor.acme.hardware.radio.relay.IRelay/default",
		[]string{`IRelay/default u:object_r:phone_service:s0`}},
	{"222d314a42", "dialer default_android_service service_manager find name=vendor.acme.hardware.radio.audio.IAudio/slot2",
		[]string{`IAudio/slot2 u:object_r:modem_service:s0`}},
	{"f50fa5feca", "phone default_android_service service_manager find name=vendor.acme.hardware.radio.oem.IOem/oem0\n" +
		"dialer default_android_service service_manager find name=vendor.acme.hardware.radio.tone.ITone/slot1\n" +
		"phone default_android_service service_manager add name=vendor.acme.hardware.radio.command.ICommand/default",
		[]string{`IOem/oem0 u:object_r:phone_service:s0`, `ITone/slot1 u:object_r:modem_service:s0`, `ICommand/default u:object_r:phone_service:s0`}},
	{"ddb647b44e", "fsck sysfs_disk dir search name=\"0:0:0:0\"\nfsck sysfs_disk file getattr path=\"/sys/devices/platform/ufs/0:0:0:0/block/sda/sda7/partition\"",
		[]string{`r_dir_file\(fsck, sysfs_disk\)|allow fsck sysfs_disk:dir`, `r_dir_file\(fsck, sysfs_disk\)|allow fsck sysfs_disk:file`}},
	{"9d3929bd2c", "dialer default_android_service service_manager find name=vendor.acme.hardware.radio.call.ICall/call0",
		[]string{`ICall/call0 u:object_r:modem_service:s0`}},
}

func TestAcceptedFixes(t *testing.T) {
	overlay := t.TempDir()
	policytest.WriteTree(t, overlay, map[string]string{
		"sepolicy/a.te": `type modemd, domain; type phone, domain; type dialer, domain; type viewer, domain, appdomain;
			type sysfs_link, fs_type, sysfs_type; type sysfs_modem, fs_type, sysfs_type; type sysfs_disk, fs_type, sysfs_type;
			type default_android_service, service_manager_type; type wlan_hwservice, hwservice_manager_type;
			type phone_service, service_manager_type; type modem_service, service_manager_type;
			allow phone phone_service:service_manager { add find };
			allow { phone dialer } modem_service:service_manager find;`,
		"sepolicy/genfs_contexts":   "genfscon sysfs /devices/platform/ufs/0:0:0:0 u:object_r:sysfs_disk:s0\n",
		"sepolicy/service_contexts": "vendor.acme.hardware.radio.audio.IAudio/slot1 u:object_r:modem_service:s0\n",
	})
	s := stock(t, overlay, policybuild.Options{}, nil)
	binary := s.Root.Path("/vendor/etc/selinux/precompiled_sepolicy")
	_, noPeer := exec.LookPath("audit2allow")
	var ours, peers []string
	for _, c := range accepted {
		gives := func(output string) bool {
			return !slices.ContainsFunc(c.fix, func(line string) bool { return !regexp.MustCompile(line).MatchString(output) })
		}
		log := logOf(c.log)
		if text := strings.Join(proposals(Diagnose(read(t, log), s)...), "\n"); gives(text) {
			ours = append(ours, c.commit)
		} else {
			t.Logf("%s is not the accepted fix:\n%s", c.commit, text)
		}
		if noPeer != nil || !testing.Verbose() {
			continue
		}
		file := filepath.Join(t.TempDir(), "log")
		if err := os.WriteFile(file, []byte(log), 0o644); err != nil {
			t.Fatal(err)
		}
		out, err := exec.Command("audit2allow", "-p", binary, "-i", file).CombinedOutput()
		if err != nil || !strings.Contains(string(out), "allow ") {
			t.Fatalf("audit2allow: %v: %s", err, out)
		}
		if gives(string(out)) {
			peers = append(peers, c.commit)
		}
	}
	t.Logf("seinit gives the fix of %v; audit2allow, if it is installed, that of %v", ours, peers)
	if want := []string{"c2cf2d2e2a", "203bd72f57", "a51948b163", "deaa96d030", "222d314a42", "ddb647b44e"}; !slices.Equal(ours, want) {
		t.Errorf("got the fixes of %v, want %v", ours, want)
	}
}
