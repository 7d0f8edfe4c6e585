package netcfg

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/seinit/seinit/internal/linux/klog"
)

// A lab is a link with scripted servers, under a clock that only waiting moves.
type lab struct {
	*testing.T
	client
	began time.Time
	// answers holds the replies to each kind of message.
	answers map[string][]*dhcpv4.DHCPv4
	taken   netip.Addr
	events  []string
	stop    func()
}

func from(server string, kind dhcpv4.MessageType, addr string, more ...dhcpv4.Modifier) *dhcpv4.DHCPv4 {
	m := &dhcpv4.DHCPv4{YourIPAddr: net.ParseIP(addr), Options: dhcpv4.Options{}}
	if server != "" {
		m.UpdateOption(dhcpv4.OptServerIdentifier(net.ParseIP(server)))
	}
	for _, modify := range append(more, dhcpv4.WithMessageType(kind)) {
		modify(m)
	}
	return m
}

const (
	first, second   = "10.0.0.1", "10.0.0.2"
	offer, ack, nak = dhcpv4.MessageTypeOffer, dhcpv4.MessageTypeAck, dhcpv4.MessageTypeNak
)

// serve has a server give out an address for 800 s.
func (l *lab) serve(server, addr string) {
	options := []dhcpv4.Modifier{
		dhcpv4.WithNetmask(net.CIDRMask(24, 32)), dhcpv4.WithRouter(net.ParseIP(server)), dhcpv4.WithDNS(net.ParseIP(server)), dhcpv4.WithLeaseTime(800),
	}
	l.on("discover", from(server, offer, addr, options...))
	l.on("select", from(server, ack, addr, options...))
}

func (l *lab) on(kind string, replies ...*dhcpv4.DHCPv4) { l.answers[kind] = replies }

func (l *lab) note(format string, args ...any) {
	l.events = append(l.events, fmt.Sprintf("%d ", time.Since(l.began)/time.Second)+fmt.Sprintf(format, args...))
}

func (l *lab) ask(ctx context.Context, m *dhcpv4.DHCPv4, to *lease, take func(reply) bool) error {
	kind := strings.ToLower(m.MessageType().String())
	if kind == "request" {
		kind = map[[3]bool]string{{true, true, false}: "select", {false, true, false}: "verify", {false, false, true}: "renew", {}: "rebind"}[[3]bool{
			m.ServerIdentifier() != nil, m.RequestedIPAddress() != nil, to != nil,
		}]
	}
	if hasAddress := m.ClientIPAddr != nil; hasAddress != slices.Contains([]string{"renew", "rebind", "release"}, kind) {
		l.Errorf("%q has the client address %v", kind, m.ClientIPAddr)
	}
	l.note("%s", kind)
	if take == nil || slices.ContainsFunc(l.answers[kind], func(r *dhcpv4.DHCPv4) bool { return take(reply{r, nil, time.Now()}) }) {
		return nil
	}
	<-ctx.Done()
	return ctx.Err()
}

func (l *lab) claim(_ context.Context, addr netip.Addr) (net.HardwareAddr, error) {
	if l.note("probe"); addr == l.taken {
		return net.HardwareAddr{2, 0, 0, 0, 0, 9}, nil
	}
	return nil, nil
}

func (l *lab) up() {
	ctx, cancel := context.WithCancel(l.Context())
	go l.keep(ctx)
	l.stop = func() { cancel(); synctest.Wait() }
}

func (l *lab) down() { l.stop(); l.disconnect() }

// expect lets time pass, and wants these events in this order. Others may come between them.
func (l *lab) expect(seconds time.Duration, want ...string) (all string) {
	l.Helper()
	time.Sleep(seconds * time.Second)
	synctest.Wait()
	all = strings.Join(l.events, "\n")
	for _, event := range l.events {
		if len(want) > 0 && strings.HasSuffix("\n"+event, want[0]) {
			want = want[1:]
		}
	}
	if l.events = nil; len(want) > 0 {
		l.Fatalf("no %q in its place among\n%s", want[0], all)
	}
	return all
}

func TestClient(t *testing.T) {
	const held = "10.0.0.7/24 via 10.0.0.1 dns [10.0.0.1] from "
	for name, scenario := range map[string]func(l *lab){
		"a bare renewal changes nothing": func(l *lab) {
			l.on("renew", from("", ack, "10.0.0.7"))
			l.expect(801, "\n400 renew", "\n400 RENEW "+held+first, "\n800 RENEW "+held+first)
		},
		"silence ends the lease on time": func(l *lab) {
			l.on("discover")
			l.expect(801, "\n400 renew", "\n550 renew", "\n625 renew", "\n685 renew", "\n700 rebind", "\n760 rebind", "\n800 EXPIRE", "\n800 discover")
		},
		"only its own server renews, and any rebinds": func(l *lab) {
			l.on("renew", from(second, nak, ""), from(second, ack, "10.0.0.7"))
			l.on("rebind", from(second, ack, "10.0.0.7"))
			if all := l.expect(701, "\n700 REBIND "+held+second); strings.Contains(all, "NAK") || strings.Contains(all, "RENEW") {
				l.Error(all)
			}
		},
		"any server refuses a rebinding": func(l *lab) {
			l.on("rebind", from(second, nak, ""))
			l.serve(second, "10.0.0.8")
			l.expect(701, "\n700 NAK", "\n700 BOUND 10.0.0.8/24 via 10.0.0.2 dns [10.0.0.2] from "+second)
		},
		"a link that returns verifies": func(l *lab) {
			l.down()
			l.on("verify", from(first, ack, "10.0.0.7"))
			l.up()
			l.expect(1, "NOCARRIER", "verify", "probe", "REBOOT "+held+first)
		},
		"unverified, the lease lasts while it looks for another": func(l *lab) {
			l.down()
			l.on("discover")
			l.up()
			l.expect(60, "verify", "verify", "probe", "TIMEOUT "+held+first, "discover")
			l.expect(741, "\n800 EXPIRE")
		},
		"a quiet network's own lease replaces it": func(l *lab) {
			l.down()
			l.serve(second, "10.0.0.8")
			l.up()
			l.expect(8, "verify", "discover", "probe", "from "+second)
		},
		"a lease that ended meanwhile is not verified": func(l *lab) {
			l.down()
			time.Sleep(time.Hour)
			if l.up(); strings.Contains(l.expect(1, "BOUND "+held+first), "verify") {
				l.Error("verified")
			}
		},
		"an address in use is declined": func(l *lab) {
			l.down()
			l.taken = netip.MustParseAddr("10.0.0.7")
			l.on("verify", from(first, ack, "10.0.0.7"))
			l.serve(first, "10.0.0.8")
			l.up()
			l.expect(11, "probe", "\n1 decline", "\n11 discover", "10.0.0.8/24 via 10.0.0.1 dns [10.0.0.1] from "+first)
		},
		"a server that always refuses is asked ever more slowly": func(l *lab) {
			l.on("renew", from(first, nak, ""))
			l.on("select", from(first, nak, ""))
			if all := l.expect(1000, "\n400 NAK", "TIMEOUT"); strings.Count(all, "discover") > 25 {
				l.Error(all)
			}
		},
		"unusable offers are passed over": func(l *lab) {
			l.on("renew", from(first, nak, ""))
			l.on("discover", from(second, offer, "127.0.0.1"), from("", offer, "10.0.0.9"), from(second, offer, "10.0.0.9", dhcpv4.WithLeaseTime(0)), l.answers["discover"][0])
			l.expect(400, "\n400 BOUND "+held+first)
		},
		"release": func(l *lab) {
			l.stop()
			l.release()
			l.expect(0, "release", "RELEASE")
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := &lab{T: t, began: time.Now(), answers: map[string][]*dhcpv4.DHCPv4{}}
				l.client = client{log: klog.New("", io.Discard), net: l, show: func(held *lease, why reason) error {
					if held == nil {
						l.note("%s", why)
					} else {
						l.note("%s %v via %v dns %v from %v", why, held.addr, held.gateway(), held.dns, held.server)
					}
					return nil
				}}
				l.serve(first, "10.0.0.7")
				l.up()
				l.expect(1, "discover", "select", "probe", "BOUND "+held+first)
				scenario(l)
			})
		})
	}
}
