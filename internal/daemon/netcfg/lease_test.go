package netcfg

import (
	"bytes"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/vishvananda/netlink"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/pkg/property"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestLeaseProperties(t *testing.T) {
	ip := net.ParseIP
	l, err := leaseOf(reply{DHCPv4: from(first, ack, "192.0.2.7", dhcpv4.WithRouter(ip("0.0.0.0"), ip("192.0.2.1")),
		dhcpv4.WithDNS(ip("192.0.2.2"), ip("192.0.2.3")), dhcpv4.WithLeaseTime(600), dhcpv4.WithOption(dhcpv4.OptDomainName("lab.test.\x00")))}, nil)
	if err != nil {
		t.Fatal(err)
	}
	const want = "[{dhcp.e.dns1 192.0.2.2} {dhcp.e.dns2 192.0.2.3} {dhcp.e.domain lab.test} {dhcp.e.ipaddress 192.0.2.7} {dhcp.e.mask 255.255.255.0} " +
		"{dhcp.e.gateway 192.0.2.1} {dhcp.e.server 10.0.0.1} {dhcp.e.leasetime 600} {dhcp.e.pid 9} {dhcp.e.reason BOUND} {dhcp.e.result ok}]"
	if got := fmt.Sprint(leaseProperties("e", l, bound, 9)); got != want {
		t.Error(got)
	}
}

func TestResolverFollowsTheMetrics(t *testing.T) {
	all := append(under("net.eth0.", "metric", "102", "dns1", "10.0.0.1", "dns2", "10.0.0.2", "search", "a.test", "ntp", "10.0.0.1"),
		under("net.eth1.5.", "metric", "9", "dns1", "10.0.0.2", "dns2", "fe80::1%$(x)", "dns3", "::1", "search", "b.test a.test `x`", "ntp", "time.test")...)
	text, ntp := resolver(append(all, property.Property{Name: "net.down.dns1", Value: "10.9.9.9"}))
	if text != "nameserver 10.0.0.2\nnameserver ::1\nnameserver 10.0.0.1\nsearch b.test a.test\n" || ntp != "time.test 10.0.0.1" {
		t.Errorf("%q, %q", text, ntp)
	}
}

func TestAnyLeaseIsPlainText(t *testing.T) {
	plain := regexp.MustCompile(`\A[\w.:% -]{0,91}\z`)
	rapid.Check(t, func(t *rapid.T) {
		m := from(first, ack, "10.0.0.7")
		text := rapid.Map(rapid.StringMatching("[a.\n $`;\x00\x01\x03]{0,120}"), func(s string) []byte { return []byte(s) })
		for _, code := range []uint8{1, 3, 6, 15, 26, 42, 51, 58, 59, 119, 121} {
			m.Options[code] = rapid.OneOf(text, rapid.SliceOfN(rapid.Byte(), 4, 4), rapid.SliceOf(rapid.Byte())).Draw(t, fmt.Sprint(code))
		}
		l, err := leaseOf(reply{DHCPv4: m}, nil)
		if err != nil {
			return
		}
		if l.renewal <= 0 || l.renewal > l.rebinding || l.rebinding >= l.term {
			t.Errorf("times: %+v", l)
		}
		option := append([]byte{rapid.SampledFrom([]byte{25, 31}).Draw(t, "option"), 3, 4: 1, 7: 0}, m.Options[15]...)
		s := (&port{link: &netlink.Dummy{}, adverts: advertsOf(option, "e", time.Now())}).wanted(l, bound)
		for _, p := range append(s.netProperties("e"), leaseProperties("e", l, bound, 1)...) {
			if !plain.MatchString(p.Value) {
				t.Errorf("%s=%q", p.Name, p.Value)
			}
		}
	})
}

func TestDatagrams(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data := rapid.SliceOfN(rapid.Byte(), 1, 200).Draw(t, "data")
		payload(data)
		arpRival(data, nil, netip.Addr{})
		p := datagram(netip.Addr{}, netip.MustParseAddr(first), data)
		if !bytes.Equal(payload(append(p, 0, 0)), data) || payload(p[:len(p)-1]) != nil || checksum(p[:ipHeader]) != 0 {
			t.Errorf("%x", p)
		}
	})
}

func TestClasslessRoutesAndMTU(t *testing.T) {
	router := dhcpv4.WithRouter(net.ParseIP("10.0.0.1"))
	for _, c := range []struct {
		routes, mtu []byte
		want        string
	}{
		{nil, nil, "[{0.0.0.0/0 10.0.0.1}] 10.0.0.1 0"},
		{[]byte{24, 198, 51, 100, 10, 0, 0, 2, 0, 10, 0, 0, 3, 0, 10, 0, 0, 4}, []byte{5, 120}, "[{198.51.100.0/24 10.0.0.2} {0.0.0.0/0 10.0.0.3}] 10.0.0.3 1400"},
		// RFC 3442's own example of stray bits, on the link itself.
		{[]byte{25, 129, 210, 177, 132, 0, 0, 0, 0}, []byte{0, 68}, "[{129.210.177.128/25 invalid IP}] invalid IP 0"},
		{[]byte{33, 1, 2, 3, 4, 5, 10, 0, 0, 2}, []byte{5}, "[{0.0.0.0/0 10.0.0.1}] 10.0.0.1 0"},
		{[]byte{8, 127, 10, 0, 0, 2, 0, 224, 0, 0, 1}, nil, "[{0.0.0.0/0 10.0.0.1}] 10.0.0.1 0"},
	} {
		m := from(first, ack, "10.0.0.7", router)
		m.Options[121], m.Options[26] = c.routes, c.mtu
		l, err := leaseOf(reply{DHCPv4: m}, nil)
		if err != nil {
			t.Fatal(err)
		}
		var routes []string
		for _, r := range l.routes {
			routes = append(routes, fmt.Sprintf("{%v %v}", r.to, r.via))
		}
		if got := fmt.Sprint(routes, l.gateway(), l.mtu); got != c.want {
			t.Errorf("%v: got %s, want %s", c.routes, got, c.want)
		}
	}
}

func TestOverloadedFields(t *testing.T) {
	for overload, want := range []string{"[1.1.1.1]", "[1.1.1.1 2.2.2.2]", "[1.1.1.1 3.3.3.3]", "[1.1.1.1 2.2.2.2 3.3.3.3]"} {
		m := from(first, ack, "10.0.0.7")
		m.Options[6], m.Options[52] = []byte{1, 1, 1, 1}, []byte{byte(overload)}
		m.BootFileName, m.ServerHostName = "\x06\x04\x02\x02\x02\x02\xff", "\x06\x04\x03\x03\x03\x03\xff"
		if got, err := parseMessage(m.ToBytes()); err != nil || fmt.Sprint(got.DNS()) != want {
			t.Errorf("overload %d: got %v, %v", overload, got, err)
		}
	}
}

func TestRoutersNameServers(t *testing.T) {
	now, ip := time.Now(), net.ParseIP
	p := &port{link: &netlink.Dummy{}}
	hear := func(after time.Duration, kind, seconds byte, body []byte, want string) {
		t.Helper()
		now = now.Add(after)
		p.adverts = merge(p.adverts, advertsOf(append([]byte{kind, byte(1 + len(body)/8), 7: seconds}, body...), "e", now), now)
		text, _ := resolver(p.wanted(nil, "").netProperties("e"))
		if text != want {
			t.Errorf("got %q, want %q", text, want)
		}
	}
	hear(0, 25, 60, slices.Concat(ip("2001:db8::53"), ip("ff02::1"), ip("::1"), ip("fe80::1")), "nameserver 2001:db8::53\nnameserver fe80::1%e\n")
	hear(0, 31, 90, []byte("\x03lab\x04test\x00\x02$x\x00\x00\x00"), "nameserver 2001:db8::53\nnameserver fe80::1%e\nsearch lab.test\n")
	hear(0, 25, 0, ip("fe80::1"), "nameserver 2001:db8::53\nsearch lab.test\n")
	hear(time.Minute, 0, 0, nil, "search lab.test\n")
}
