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
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/linux/klog"
)

// baseMetric plus the interface's index ranks the default routes, unless a line says otherwise.
const baseMetric = 100

// leastIPv6MTU is the MTU below which the kernel would switch IPv6 off. A lease's smaller one goes on its routes.
const leastIPv6MTU = 1280

// A port keeps one interface as its line says.
type port struct {
	log    *klog.Logger
	conf   netconf.Interface
	client client
	// stays says that this process will be there to take the lease's address away.
	stays bool

	// mu is for the DHCP client and the router advertisements, which both change the settings.
	mu      sync.Mutex
	adverts []advert
	// ownMTU is what the link had before it was given leasedMTU. Both are 0 if it has its own.
	ownMTU, leasedMTU int

	link netlink.Link // nil while the interface is absent
	have settings     // what this process has put on the link
	// idle says that the link cannot carry packets.
	idle bool
}

// settings is what a line, a lease and the routers give together.
type settings struct {
	static      []netip.Prefix
	lease       *lease
	routes      []route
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
	p.link, p.client.mac, p.client.net = link, link.Attrs().HardwareAddr, wireOf(link)
}

func wireOf(link netlink.Link) wire {
	a := link.Attrs()
	return wire{&net.Interface{Index: a.Index, Name: a.Name, HardwareAddr: a.HardwareAddr, Flags: a.Flags}}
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
	var options <-chan routerOption
	var expiry <-chan time.Time
	if p.hearsRouters() {
		var err error
		if options, err = watchRouters(ctx); err != nil {
			return fmt.Errorf("watch the routers: %w", err)
		}
	}
	updates := make(chan netlink.LinkUpdate, 64)
	if err := netlink.LinkSubscribeWithOptions(updates, nil, netlink.LinkSubscribeOptions{ListExisting: true}); err != nil {
		return fmt.Errorf("watch the links: %w", err)
	}
	stop := func() {}
	defer func() { stop(); p.client.release() }()
	late := time.After(leaseTimeout)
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
		case o := <-options:
			if o.index == state.index {
				expiry = p.hear(o.data)
			}
			continue
		case <-expiry:
			expiry = p.hear(nil)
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

// hearsRouters reports whether the line leaves the choice of name servers to the network.
func (p *port) hearsRouters() bool { return p.conf.DHCP || len(p.conf.DNS) == 0 }

// follow acts on a change of the link, and returns what stops the DHCP client that it may have started.
func (p *port) follow(ctx context.Context, old, now linkState, link netlink.Link) (stop func()) {
	if p.adverts = nil; now.index != old.index {
		p.link, p.have, p.ownMTU, p.leasedMTU = nil, settings{}, 0, 0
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
	if p.hearsRouters() {
		p.client.check(wireOf(link).solicit())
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

// wanted joins the line, the lease and the routers' adverts, in that order.
func (p *port) wanted(l *lease, why reason) (s settings) {
	if p.link == nil || why == released {
		return s
	}
	// A server can bind a static address while the cable is out.
	if s.static = p.conf.Addresses; p.idle || l == nil && len(s.static) == 0 && len(p.adverts) == 0 {
		return s
	}
	s.lease, s.metric = l, cmp.Or(p.conf.Metric, baseMetric+p.link.Attrs().Index)
	s.dns, s.search, s.ntp = slices.Clone(p.conf.DNS), slices.Clone(p.conf.Search), slices.Clone(p.conf.NTP)
	for _, gateway := range p.conf.Gateways {
		if l != nil || len(s.static) > 0 {
			s.routes = append(s.routes, defaultRoute(gateway))
		}
	}
	if l != nil {
		for _, r := range l.routes {
			if !slices.ContainsFunc(s.routes, func(own route) bool { return own.to == r.to }) {
				s.routes = append(s.routes, r)
			}
		}
		s.dns, s.search = append(s.dns, l.dns...), append(s.search, l.search...)
		if len(l.search) == 0 && l.domain != "" {
			s.search = append(s.search, l.domain)
		}
		for _, server := range l.ntp {
			s.ntp = append(s.ntp, server.String())
		}
	}
	for _, a := range p.adverts {
		if a.server.IsValid() {
			s.dns = append(s.dns, a.server)
		} else {
			s.search = append(s.search, a.domain)
		}
	}
	return s
}

// setMTU gives the link the MTU of a lease, or else its own again.
func (p *port) setMTU(l *lease) {
	want := 0
	if l != nil && l.mtu != 0 {
		want = max(l.mtu, leastIPv6MTU)
	}
	if want == p.leasedMTU {
		return
	}
	link, err := netlink.LinkByIndex(p.link.Attrs().Index)
	if err == nil {
		p.ownMTU = cmp.Or(p.ownMTU, link.Attrs().MTU)
		err = netlink.LinkSetMTU(link, cmp.Or(want, p.ownMTU))
	}
	if err != nil {
		p.log.Warnf("%s: cannot set the MTU to %d: %v", p.conf.Name, cmp.Or(want, p.ownMTU), err)
	}
	if p.leasedMTU = want; want == 0 {
		p.ownMTU = 0
	}
}

// show brings the kernel, the properties and resolv.conf in line with a lease, or the lack of one.
func (p *port) show(l *lease, why reason) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.wanted(l, why)
	var err error
	if p.link != nil {
		// A change of MTU makes some drivers drop the carrier, so the loss of that must not change it back.
		if why != noCarrier && why != "" {
			p.setMTU(s.lease)
		}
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
	for _, r := range old.routes {
		if !slices.Contains(s.routes, r) {
			_ = netlink.RouteDel(p.kernelRoute(r, old))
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
	for _, r := range s.routes {
		// Without its routes an address is still of use.
		if err := netlink.RouteReplace(p.kernelRoute(r, s)); err != nil {
			p.log.Warnf("%s: cannot add the route to %v: %v", p.conf.Name, r.to, err)
		}
	}
	return nil
}

func (p *port) kernelRoute(r route, s settings) *netlink.Route {
	k := &netlink.Route{LinkIndex: p.link.Attrs().Index, Dst: kernelAddress(r.to).IPNet, Gw: r.via.AsSlice(), Priority: s.metric}
	if !r.via.IsValid() {
		k.Scope = netlink.SCOPE_LINK
	} else if r.via.Is4() {
		k.Flags = int(netlink.FLAG_ONLINK) // some servers give a gateway outside the subnet
	}
	if l := s.lease; l != nil && slices.Contains(l.routes, r) {
		if r.to.Bits() > 0 {
			k.Src = l.addr.Addr().AsSlice() // so the kernel takes the route away with the address
		}
		if l.mtu < leastIPv6MTU {
			k.MTU = l.mtu
		}
	}
	return k
}

func kernelAddress(prefix netip.Prefix) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}}
}
