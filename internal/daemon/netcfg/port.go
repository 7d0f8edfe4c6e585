package netcfg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/linux/klog"
)

// baseMetric plus the interface's index ranks the default routes, unless a line says otherwise.
const baseMetric = 100

// A port keeps one interface as its line says.
type port struct {
	log    *klog.Logger
	conf   netconf.Interface
	client client
	// stays says that this process will be there to take the lease's address away.
	stays bool

	link netlink.Link // nil while the interface is absent
	have settings     // what this process has put on the link
	// idle says that the link cannot carry packets.
	idle bool
}

// settings is what a line and a lease give together.
type settings struct {
	static      []netip.Prefix
	lease       *lease
	gateways    []netip.Addr
	dns         []netip.Addr
	search, ntp []string
	metric      int
}

func (s settings) addresses() []netip.Prefix {
	if s.lease == nil {
		return s.static
	}
	return append(slices.Clone(s.static), s.lease.addr)
}

func newPort(log *klog.Logger, conf netconf.Interface) *port {
	p := &port{log: log, conf: conf}
	p.client = client{log: log, name: conf.Name, show: p.show}
	return p
}

// attach ties the port to a link as it is now.
func (p *port) attach(link netlink.Link) {
	a := link.Attrs()
	p.link, p.client.mac = link, a.HardwareAddr
	p.client.net = wire{&net.Interface{Index: a.Index, Name: a.Name, HardwareAddr: a.HardwareAddr, Flags: a.Flags}}
}

// once brings the link up and takes a lease, whose address the kernel removes when it ends.
func (p *port) once(link netlink.Link) error {
	if err := setUp(link); err != nil {
		return err
	}
	p.attach(link)
	return p.client.once(context.Background())
}

// linkState is all about a link whose change calls for a fresh start.
type linkState struct {
	index       int // 0 if it is absent
	up, running bool
	mac         string
}

// keep follows the link until ctx ends, and then takes back all that it set. SIGUSR1 renews the lease.
func (p *port) keep(ctx context.Context) error {
	renew := make(chan os.Signal, 1)
	signal.Notify(renew, syscall.SIGUSR1)
	p.client.renew, p.stays = renew, true
	updates := make(chan netlink.LinkUpdate, 64)
	if err := netlink.LinkSubscribeWithOptions(updates, nil, netlink.LinkSubscribeOptions{ListExisting: true}); err != nil {
		return fmt.Errorf("watch the links: %w", err)
	}
	stop := func() {}
	defer func() { stop(); p.client.release() }()
	late := time.After(patience)
	for state := (linkState{}); ; {
		var u netlink.LinkUpdate
		select {
		case <-ctx.Done():
			return nil
		case <-late:
			if !state.running {
				p.log.Warnf("%s is absent, down or has no cable; still waiting", p.conf.Name)
				p.client.disconnect()
			}
			continue
		case u = <-updates:
		}
		if u.Link == nil {
			return errors.New("the kernel's reports of links have broken off")
		}
		a, next := u.Attrs(), linkState{}
		if u.Family != unix.AF_UNSPEC || a.Name != p.conf.Name && a.Index != state.index {
			continue // a bridge's report of its port, or another link
		}
		if a.Name == p.conf.Name && u.Header.Type == unix.RTM_NEWLINK {
			next = linkState{a.Index, a.RawFlags&unix.IFF_UP != 0, a.RawFlags&unix.IFF_RUNNING != 0, a.HardwareAddr.String()}
		}
		if next != state {
			stop()
			stop, state = p.follow(ctx, state, next, u.Link), next
		}
	}
}

// follow acts on a change of the link, and returns what stops the DHCP client that it may have started.
func (p *port) follow(ctx context.Context, old, now linkState, link netlink.Link) (stop func()) {
	if now.index != old.index {
		p.link, p.have = nil, settings{}
	}
	if now.index != 0 {
		p.attach(link)
	}
	// A link that has yet to come up is no failure.
	if p.idle = true; old.running {
		p.log.Infof("%s: the link is down", p.conf.Name)
		p.client.disconnect()
	}
	if p.idle = !now.running; len(p.conf.Addresses) > 0 {
		p.client.check(p.show(nil, ""))
	}
	// Only a link that has just appeared is brought up. One that somebody takes down stays so.
	if now.index != 0 && now.index != old.index && !now.up {
		p.client.check(setUp(link))
	}
	if !now.running {
		return func() {}
	}
	if len(p.conf.Addresses) > 0 {
		p.log.Infof("%s: has the static addresses %v", p.conf.Name, p.conf.Addresses)
	}
	if !p.conf.DHCP {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		p.client.keep(ctx)
	}()
	return func() { cancel(); <-done }
}

// wanted joins the line and the lease. The line's servers and gateway come first.
func (p *port) wanted(l *lease, why reason) (s settings) {
	if p.link == nil || why == released {
		return s
	}
	// A server can bind a static address while the cable is out.
	if s.static = p.conf.Addresses; p.idle || l == nil && len(s.static) == 0 {
		return s
	}
	s.lease, s.metric = l, cmp.Or(p.conf.Metric, baseMetric+p.link.Attrs().Index)
	s.gateways, s.dns, s.search, s.ntp = slices.Clone(p.conf.Gateways), p.conf.DNS, p.conf.Search, slices.Clone(p.conf.NTP)
	if l == nil {
		return s
	}
	if l.gateway.IsValid() && !slices.ContainsFunc(s.gateways, netip.Addr.Is4) {
		s.gateways = append(s.gateways, l.gateway)
	}
	s.dns, s.search = slices.Concat(s.dns, l.dns), slices.Concat(s.search, l.search)
	if len(l.search) == 0 && l.domain != "" {
		s.search = append(s.search, l.domain)
	}
	for _, server := range l.ntp {
		s.ntp = append(s.ntp, server.String())
	}
	return s
}

// show brings the kernel, the properties and resolv.conf in line with a lease, or the lack of one.
func (p *port) show(l *lease, why reason) error {
	s := p.wanted(l, why)
	var err error
	if p.link != nil {
		err = p.install(s)
	}
	if err != nil && l != nil {
		return err
	}
	if !p.conf.DHCP {
		why = ""
	}
	pid := 0
	if p.stays && s.lease != nil {
		pid = os.Getpid()
	}
	defer lockShared(p.log)()
	publish(p.log, p.conf.Name, s, why, pid)
	return err
}

func (p *port) install(s settings) error {
	old := p.have
	p.have = s
	// The kernel may have been first to remove these: with the link, or as their time ran out.
	for _, gateway := range old.gateways {
		if !slices.Contains(s.gateways, gateway) {
			_ = netlink.RouteDel(p.defaultRoute(gateway, old.metric))
		}
	}
	for _, prefix := range old.addresses() {
		if !slices.Contains(s.addresses(), prefix) {
			_ = netlink.AddrDel(p.link, kernelAddress(prefix))
		}
	}
	for i, prefix := range s.addresses() {
		addr := kernelAddress(prefix)
		if i == len(s.static) {
			seconds := (time.Until(s.lease.end()) + time.Second - 1) / time.Second
			addr.ValidLft = int(min(max(seconds, 1), math.MaxInt32))
			addr.PreferedLft = addr.ValidLft
		}
		if err := netlink.AddrReplace(p.link, addr); err != nil {
			return fmt.Errorf("add the address %v: %w", prefix, err)
		}
	}
	for _, gateway := range s.gateways {
		// Without its gateway an address is still of use.
		if err := netlink.RouteReplace(p.defaultRoute(gateway, s.metric)); err != nil {
			p.log.Warnf("%s: cannot add the route through %v: %v", p.conf.Name, gateway, err)
		}
	}
	return nil
}

func (p *port) defaultRoute(gateway netip.Addr, metric int) *netlink.Route {
	route := &netlink.Route{LinkIndex: p.link.Attrs().Index, Gw: gateway.AsSlice(), Priority: metric}
	if gateway.Is4() {
		route.Flags = int(netlink.FLAG_ONLINK) // some servers give a gateway outside the subnet
	}
	return route
}

func kernelAddress(prefix netip.Prefix) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}}
}
