package netcfg

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/property/valid"
)

const (
	// assumedTerm stands in for the lease time that a server must give, and some do not.
	assumedTerm = time.Hour
	// shortestTerm keeps a server from having the client ask without pause.
	shortestTerm = 4 * time.Second
	// leastMTU is the size of packet that every IPv4 host must take.
	leastMTU = 576
)

// A route leads through a gateway or, if that is not valid, straight onto the link.
type route struct {
	to  netip.Prefix
	via netip.Addr
}

func defaultRoute(gateway netip.Addr) route {
	to, _ := gateway.Prefix(0) // every address has that prefix
	return route{to, gateway}
}

// A lease is what a server has given, and when.
type lease struct {
	addr     netip.Prefix
	routes   []route
	mtu      int // 0 if not given
	dns, ntp []netip.Addr
	domain   string
	search   []string

	server netip.Addr
	// via is the station that passed the server's answer on: the server, or a router.
	via net.HardwareAddr

	start time.Time
	// renewal and rebinding are the RFC's T1 and T2.
	term, renewal, rebinding time.Duration
}

func (l *lease) end() time.Time { return l.start.Add(l.term) }

// gateway returns that of the default route, if there is one.
func (l *lease) gateway() netip.Addr {
	if i := slices.IndexFunc(l.routes, func(r route) bool { return r.to.Bits() == 0 }); i >= 0 {
		return l.routes[i].via
	}
	return netip.Addr{}
}

// classlessRoutes reads option 121, and keeps the first route to each destination.
func classlessRoutes(r reply, own netip.Addr) (routes []route) {
	for _, given := range r.ClasslessStaticRoute() {
		length, _ := given.Dest.Mask.Size()
		next := route{netip.PrefixFrom(address(given.Dest.IP), length).Masked(), address(given.Router)}
		if next.via.IsUnspecified() || next.via == own {
			next.via = netip.Addr{}
		}
		if (!next.via.IsValid() || netconf.IsUnicast(next.via)) && !next.to.Addr().IsLoopback() &&
			!slices.ContainsFunc(routes, func(old route) bool { return old.to == next.to }) {
			routes = append(routes, next)
		}
	}
	return routes
}

func address(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip.To4())
	return a
}

func hosts(ips []net.IP) (usable []netip.Addr) {
	for _, ip := range ips {
		if a := address(ip); netconf.IsUnicast(a) {
			usable = append(usable, a)
		}
	}
	return usable
}

// names keeps only plain host names, since they go into resolv.conf and properties.
func names(texts []string) (plain []string) {
	for _, text := range texts {
		if text = strings.TrimSuffix(strings.TrimRight(text, "\x00"), "."); valid.IsHostName(text) {
			plain = append(plain, text)
		}
	}
	return plain
}

// leaseOf reads an offer or an acknowledgement. What it leaves unsaid stays as
// in known, the offer or lease that came before it, if that has the same address.
func leaseOf(r reply, known *lease) (*lease, error) {
	ip := address(r.YourIPAddr)
	if !netconf.IsUnicast(ip) {
		return nil, fmt.Errorf("the unusable address %v", r.YourIPAddr)
	}
	length, _ := r.YourIPAddr.DefaultMask().Size()
	l := lease{addr: netip.PrefixFrom(ip, length), term: assumedTerm}
	if known != nil && known.addr.Addr() == ip {
		l = *known
	}
	if ones, _ := r.SubnetMask().Size(); ones > 0 {
		l.addr = netip.PrefixFrom(ip, ones)
	}
	// By RFC 3442, the router counts only without classless routes.
	if routes := classlessRoutes(r, ip); routes != nil {
		l.routes = routes
	} else if r.Options.Has(dhcpv4.OptionRouter) {
		l.routes = nil
		if routers := slices.DeleteFunc(hosts(r.Router()), func(a netip.Addr) bool { return a == ip }); len(routers) > 0 {
			l.routes = []route{defaultRoute(routers[0])}
		}
	}
	if mtu, err := dhcpv4.GetUint16(dhcpv4.OptionInterfaceMTU, r.Options); err == nil && mtu >= leastMTU {
		l.mtu = int(mtu)
	}
	if r.Options.Has(dhcpv4.OptionDomainNameServer) {
		l.dns = hosts(r.DNS())
	}
	if r.Options.Has(dhcpv4.OptionNTPServers) {
		l.ntp = hosts(r.NTPServers())
	}
	if r.Options.Has(dhcpv4.OptionDomainName) {
		l.domain = strings.Join(names([]string{r.DomainName()}), "")
	}
	if list := r.DomainSearch(); list != nil {
		l.search = names(list.Labels)
	}
	if server := address(r.ServerIdentifier()); server.IsValid() {
		l.server = server
	}
	l.via, l.start = r.via, r.asked
	if l.term = r.IPAddressLeaseTime(l.term); l.term < shortestTerm {
		return nil, fmt.Errorf("a lease of only %v", l.term)
	}
	if l.rebinding = r.IPAddressRebindingTime(0); l.rebinding < shortestTerm/2 || l.rebinding >= l.term {
		l.rebinding = l.term / 8 * 7
	}
	if l.renewal = r.IPAddressRenewalTime(0); l.renewal < shortestTerm/4 || l.renewal > l.rebinding {
		l.renewal = min(l.term/2, l.rebinding)
	}
	return &l, nil
}
