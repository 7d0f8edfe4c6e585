package netcfg

import (
	"errors"
	"strings"
	"testing"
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
		"route default metric low": `"low"`,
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
