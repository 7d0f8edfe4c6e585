package denials

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/testkit/policytest"
)

func TestPackets(t *testing.T) {
	overlay := t.TempDir()
	policytest.WriteTree(t, overlay, map[string]string{
		"/sepolicy/web.te":          "type web, domain;\ntype ssh, domain;\ntype ssh_packet, packet_type;\n",
		"/sepolicy/packet_contexts": "in eth* tcp 22 u:object_r:ssh_packet:s0\nin lo udp 23 u:object_r:ssh_packet:s0\n",
	})
	s := stock(t, overlay, policybuild.Options{}, nil)
	explain := func(short string, s System) (string, []*Diagnosis) {
		var log Log
		var out strings.Builder
		if err := log.Read("log", strings.NewReader(denial(short))); err != nil {
			t.Fatal(err)
		}
		found := Diagnose(&log, s)
		if err := Print(&out, found); err != nil || len(found) != 1 || found[0].Kind != Packet {
			t.Fatalf("%s: %v\n%s", short, err, &out)
		}
		return strings.Join(strings.Fields(out.String()), " "), found
	}
	const unlabelled = "web unlabeled packet recv saddr=::2 src=40000 daddr=::1 dest=80 netif=eth0"
	for short, wants := range map[string][]string{
		"web ssh_packet packet recv src=40000 dest=22 netif=eth0": {"packet_contexts:1 (in eth* tcp 22)", "allow web ssh_packet:packet { recv send };", "add nothing"},
		"web ssh_packet packet send src=22 dest=40000 netif=eth1": {"packet_contexts:1 "},
		"web ssh_packet packet send src=40000 dest=23 netif=lo":   {"packet_contexts:2 "},
		"secmark system_file packet relabelto":                    {"needs the attribute packet_type"},
		unlabelled:                                                {"type web_packet, packet_type;", "in eth0 * 80 u:object_r:web_packet:s0", "allow web web_packet:packet { recv send };"},
	} {
		got, _ := explain(short, s)
		for _, want := range wants {
			if !strings.Contains(got, want) {
				t.Errorf("%s: want %q in\n%s", short, want, got)
			}
		}
	}
	if _, found := explain("web unlabeled packet recv dest=80 netif=a`b'#\x1b", System{}); proposals(found...) != nil {
		t.Errorf("a name from the log reached a file: %q", proposals(found...))
	}

	// A type that labels other packets would give the new port to all who may use those.
	if got, _ := explain("ssh unlabeled packet recv src=40000 dest=80 netif=eth0", s); !strings.Contains(got, "in eth0 * 80 u:object_r:ssh2_packet:s0") {
		t.Errorf("port 80 has no type of its own:\n%s", got)
	}

	// The advice builds.
	_, found := explain(unlabelled, s)
	for _, fix := range found[0].Fixes {
		file := filepath.Join(overlay, fix.File)
		old, _ := os.ReadFile(file)
		if err := os.WriteFile(file, append(old, strings.Join(fix.Lines, "\n")+"\n"...), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if !stock(t, overlay, policybuild.Options{}, nil).Policy.Allows("web", "web_packet", "packet", "send") {
		t.Error("the advice does not let web answer")
	}
}
