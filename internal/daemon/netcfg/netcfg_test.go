package netcfg

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
)

// These tests only parse. What acts on a link is tested in a guest.

func TestBadActions(t *testing.T) {
	for words, message := range map[string]string{
		"up sideways":              `"sideways": there is no such action`,
		"up mtu":                   "argument is missing",
		"route default via":        "argument is missing",
		"mtu big":                  `"mtu big"`,
		"address 10.0.0.1":         `"address 10.0.0.1"`,
		"route 10.0.0.0/8 via gw":  `"gw"`,
		"hwaddr 1:2":               "MAC",
		"dhcpd up":                 "must come last",
		"up wait":                  "must come first",
		"delroute 10.0.0.0/33 up ": "10.0.0.0/33",
	} {
		if _, err := parse(nil, strings.Fields(words)); !errors.Is(err, ErrSyntax) || !strings.Contains(err.Error(), message) {
			t.Errorf("%q: got %v, want %q", words, err, message)
		}
	}
}

func TestRouteDestinations(t *testing.T) {
	for words, want := range map[string]string{
		"default via 10.0.0.1": "0.0.0.0/0", "default via fd00::1": "::/0", "10.1.2.3/8": "10.0.0.0/8", "10.1.2.3": "10.1.2.3/32",
	} {
		if route, err := parseRoute(strings.Fields(words)); err != nil || route.Dst.String() != want {
			t.Errorf("%q: got %v, %v", words, route.Dst, err)
		}
	}
}

func TestLease(t *testing.T) {
	ip := net.ParseIP
	ack, _ := dhcpv4.New(dhcpv4.WithYourIP(ip("192.0.2.7")), dhcpv4.WithRouter(ip("192.0.2.1")),
		dhcpv4.WithDNS(ip("192.0.2.2"), ip("192.0.2.3"), ip("192.0.2.4")), dhcpv4.WithLeaseTime(600))
	s, err := settingsOf(ack)
	got := fmt.Sprint(s.properties("e", "ok"))
	const want = "[[net.e.dns1 192.0.2.2] [net.e.dns2 192.0.2.3] [dhcp.e.dns1 192.0.2.2] [dhcp.e.dns2 192.0.2.3] [dhcp.e.ipaddress 192.0.2.7] " +
		"[dhcp.e.mask 255.255.255.0] [dhcp.e.gateway 192.0.2.1] [dhcp.e.server ] [dhcp.e.leasetime 600] [dhcp.e.result ok]]"
	if err != nil || got != want || s.renewal != 5*time.Minute {
		t.Errorf("got %s, renewal after %v, %v", got, s.renewal, err)
	}

	// Half way through a lease, a failure leaves half of the rest for the next try.
	c := client{settings: s, lease: &nclient4.Lease{CreationTime: time.Now().Add(-s.renewal)}}
	if pause := c.afterFailure(errors.New("no answer")); c.lease == nil || pause > 150*time.Second || pause < time.Minute {
		t.Errorf("pause %v, lease %v", pause, c.lease)
	}

	ack.YourIPAddr = ip("127.0.0.1")
	if _, err := settingsOf(ack); err == nil {
		t.Error("took a loopback address")
	}
}
