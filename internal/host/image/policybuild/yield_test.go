package policybuild

import (
	"strings"
	"testing"
)

func TestAnOverlayKeepsItsNames(t *testing.T) {
	p := build(t, Options{}, files{
		"mine.te": `attribute packet_type;
type sntpd, domain;
type sntpd_exec, file_type, vendor_file_type, exec_type;
init_daemon_domain(sntpd)
vendor_internal_prop(sntpd_prop)
type netcfg_runtime_file, dev_type;
type web_packet, packet_type;
`,
		"file_contexts":     "/vendor/bin/sntpd u:object_r:sntpd_exec:s0\n/dev/netcfg(/.*)? u:object_r:netcfg_runtime_file:s0\n/system/bin/(secmark|other) u:object_r:sntpd_exec:s0\n",
		"property_contexts": "persist.net. u:object_r:sntpd_prop:s0\nnet.ntp.result u:object_r:sntpd_prop:s0 exact string\n",
	})
	db := parse(t, p.Binary)
	for access, want := range map[string]bool{
		"sntpd sntpd_exec file entrypoint": true, "seinit_sntpd seinit_sntpd_exec file entrypoint": true,
		"sntpd sntpd capability sys_time": false, "seinit_sntpd seinit_sntpd capability sys_time": true,
		"seinit_sntpd sntpd_prop property_service set": false, "netcfg netcfg_runtime_file file write": false,
		"secmark web_packet packet relabelto": true,
	} {
		if w := strings.Fields(access); db.Allows(w[0], w[1], w[2], w[3]) != want {
			t.Errorf("%s: want %v", access, want)
		}
	}
	platform := strings.Join(strings.Fields(string(p.Contexts["plat_file_contexts"])+string(p.Contexts["plat_property_contexts"])), " ")
	for _, want := range []string{
		":s0 /system/bin/sntpd -- u:object_r:seinit_sntpd_exec:s0", "# /dev/netcfg(/.*)? ", "# /system/bin/secmark ",
		"# persist.net.config ", "# net.ntp.result ", ":s0 net. u:object_r:net_prop:s0",
	} {
		if !strings.Contains(platform, want) {
			t.Errorf("the platform's contexts lack %q", want)
		}
	}
	if len(p.Warnings) == 0 || !strings.Contains(p.Warnings[0].Error(), "mine.te:2: the platform has sntpd too") {
		t.Errorf("warnings: %v", p.Warnings)
	}
}
