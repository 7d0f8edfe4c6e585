package netcfg

import (
	"bytes"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"testing"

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
	plain := regexp.MustCompile(`\A[\w. -]{0,91}\z`)
	rapid.Check(t, func(t *rapid.T) {
		m := from(first, ack, "10.0.0.7")
		text := rapid.Map(rapid.StringMatching("[a.\n $`;\x00\x01\x03]{0,120}"), func(s string) []byte { return []byte(s) })
		for _, code := range []uint8{1, 3, 6, 15, 42, 51, 58, 59, 119} {
			m.Options[code] = rapid.OneOf(text, rapid.SliceOfN(rapid.Byte(), 4, 4), rapid.SliceOf(rapid.Byte())).Draw(t, fmt.Sprint(code))
		}
		l, err := leaseOf(reply{DHCPv4: m}, nil)
		if err != nil {
			return
		}
		if l.renewal <= 0 || l.renewal > l.rebinding || l.rebinding >= l.term {
			t.Errorf("times: %+v", l)
		}
		s := (&port{link: &netlink.Dummy{}}).wanted(l, bound)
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
