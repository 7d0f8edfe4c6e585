package netconf

import (
	"flag"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestLaterLinesReplaceEarlierOnes(t *testing.T) {
	var c Config
	problems := c.Add("a", "# ports\neth0 dhcp metric 5\neth1\t192.0.2.7/24 gateway 192.0.2.1 gateway fe80::1 dns ::1 ntp time.test search lab # why\nusb0 dhcp\n")
	problems = append(problems, c.AddProperty("usb0 off;eth0 dhcp 2001:db8::7/64 metric 5;")...)
	const want = "[{a:3 eth1 false false [192.0.2.7/24] [192.0.2.1 fe80::1] [::1] [lab] [time.test] 0} " +
		"{persist.net.config:1 usb0 true false [] [] [] [] [] 0} {persist.net.config:2 eth0 false true [2001:db8::7/64] [] [] [] [] 5}]"
	if got := fmt.Sprint(c); got != want || problems != nil {
		t.Errorf("%s, %v", got, problems)
	}
}

func TestFaults(t *testing.T) {
	for line, want := range map[string]string{
		"eth1":                           "want an interface and its settings",
		"eth1 192.0.2.7":                 "needs the length of its network",
		"eth1 192.0.2.7/33":              "is neither an address",
		"eth1 224.0.0.1/4":               "cannot have the address",
		"eth1 gateway 192.0.2.1":         `needs "dhcp"`,
		"eth1 dhcp dns":                  `"dns" needs a value`,
		"eth1 dhcp dns 1.1.1.1,2.2":      "not the IP address",
		"eth1 dhcp search a;b":           "not a host name",
		"eth1 dhcp metric 0":             "from 1 up",
		"eth1 dhcp metric 5":             "eth0 has the metric 5 too",
		"eth1 dhcp off":                  "stands alone",
		"eth0 off":                       "line 1 is about eth0 too",
		"eth* dhcp":                      "not the name of an interface",
		"eth1\u00a0dhcp":                 "no-break space",
		"e dhcp gateway ::2 gateway ::3": "the second for its IP version",
	} {
		var c Config
		problems := c.Add("f", "eth0 dhcp metric 5\n"+line)
		if len(problems) != 1 || problems[0].Line != 2 || !strings.Contains(problems[0].Message, want) || len(c) != 1 || !c[0].DHCP {
			t.Errorf("%q: %v, %v", line, problems, c)
		}
	}
}

func TestEachLineIsTakenOrReported(t *testing.T) {
	word := rapid.OneOf(rapid.SampledFrom(strings.Fields("dhcp off gateway dns ntp search metric 5 10.0.0.1 10.0.0.7/8 ::/0 #")), rapid.StringMatching(`[^\n]{1,6}`))
	rapid.Check(t, func(t *rapid.T) {
		var c Config
		if problems := c.Add("f", "eth0 "+strings.Join(rapid.SliceOf(word).Draw(t, "words"), " ")); len(c)+len(problems) != 1 {
			t.Errorf("%v, %v", c, problems)
		}
	})
}
