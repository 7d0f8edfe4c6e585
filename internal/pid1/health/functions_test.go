package health

import (
	"fmt"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestLook(t *testing.T) {
	const (
		header  = "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\t\tMTU\tWindow\tIRTT\n"
		subnet  = "eth0\t0002000A\t00000000\t0001\t0\t0\t102\t00FFFFFF\t0\t0\t0\n"
		gateway = "eth0\t00000000\t0202000A\t0003\t0\t0\t102\t00000000\t0\t0\t0\n"
		port    = "sys/class/net/eth0/"
	)
	for want, files := range map[string]map[string]string{
		"[data adbd] []":              {"proc/net/route": header, port + "device": "", port + "carrier": "1\n", "proc/net/if_inet6": "fe80 02 40 20 80 eth0\n"},
		"[data ipv4 adbd] []":         {"proc/net/route": header + subnet},
		"[data gateway ipv4 adbd] []": {"proc/net/route": header + gateway + subnet},
		"[data ipv6 adbd] []":         {"proc/net/if_inet6": "2001 02 40 00 00 eth0\n", port + "device": "", port + "carrier": "0\n", port + "phy80211": ""},
		"[data adbd adb-tcp] [gateway ipv4 ipv6]": {
			port + "device": "", port + "carrier": "0\n", "proc/net/tcp6": "  0: 00000000:15B3 00000000:0000 0A 00000000:00000000\n",
		},
	} {
		files["data/file"] = ""
		working, excused := Look(texttest.Tree(t, files), func(name string) string {
			return map[string]string{"init.svc.adbd": "running", "persist.adb.tcp.port": "5555"}[name]
		})
		if got := fmt.Sprint(working, excused); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
