// Package netcfg sets up links, addresses and routes over netlink, and is the
// DHCP client. Its command line extends that of Android's netcfg.
package netcfg

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/linux/klog"
)

// Usage is the command's help.
const Usage = `[INTERFACE ACTION...]
With no arguments, list the interfaces. Actions are taken in order:
  wait                            for the interface to appear
  up, down, mtu N, hwaddr MAC
  address ADDR/BITS, deladdress ADDR/BITS, flush
  route NET/BITS|default [via GATEWAY] [metric N], delroute NET/BITS, deldefault, flhosts
  dhcp                            take a lease and go on
  dhcpd                           take a lease and stay to renew it
The service runs "netcfg --serve", which keeps the interfaces that netcfg.conf names,
and "netcfg --tidy", which removes the addresses of a client that was killed.`

// ErrSyntax marks a fault in the actions.
var ErrSyntax = errors.New("cannot read the action")

const linkWait = 30 * time.Second

type action struct {
	words string
	do    func(netlink.Link) error
}

// Apply reads all the actions, and only then takes them, up to the first that fails.
func Apply(log *klog.Logger, name string, words []string) error {
	var timeout time.Duration
	if len(words) == 0 {
		return fmt.Errorf("%w: none follows %q", ErrSyntax, name)
	} else if words[0] == "wait" {
		timeout, words = linkWait, words[1:]
	}
	actions, err := parse(log, words)
	if err != nil {
		return err
	}
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if _, err := netlink.LinkByName(name); err == nil {
			break
		}
	}
	link, err := netlink.LinkByName(name)
	for _, a := range actions {
		if err != nil {
			break
		}
		if err := a.do(link); err != nil {
			return fmt.Errorf("%s %s: %w", name, a.words, err)
		}
		link, err = netlink.LinkByName(name)
	}
	if err != nil {
		return fmt.Errorf("interface %q: %w", name, err)
	}
	return nil
}

func parse(log *klog.Logger, words []string) (actions []action, err error) {
	for len(words) > 0 {
		n := 1
		switch words[0] {
		case "mtu", "hwaddr", "address", "deladdress", "route", "delroute":
			n = 2
		case "dhcpd":
			if len(words) > 1 {
				return nil, fmt.Errorf("%w %q: dhcpd never ends, so must come last", ErrSyntax, words[1])
			}
		}
		for _, option := range []string{"via", "metric"} {
			if strings.HasSuffix(words[0], "route") && len(words) > n && words[n] == option {
				n += 2
			}
		}
		a := action{words: strings.Join(words[:min(n, len(words))], " ")}
		if n > len(words) {
			return nil, fmt.Errorf("%w %q: an argument is missing", ErrSyntax, a.words)
		}
		if a.do, err = parseAction(log, words[0], words[1:n]); err != nil {
			return nil, fmt.Errorf("%w %q: %w", ErrSyntax, a.words, err)
		}
		actions, words = append(actions, a), words[n:]
	}
	return actions, nil
}

func parseAction(log *klog.Logger, verb string, args []string) (func(netlink.Link) error, error) {
	switch verb {
	case "up":
		return setUp, nil
	case "down":
		return netlink.LinkSetDown, nil
	case "mtu":
		mtu, err := strconv.ParseUint(args[0], 10, 31)
		return func(l netlink.Link) error { return netlink.LinkSetMTU(l, int(mtu)) }, err
	case "hwaddr":
		mac, err := net.ParseMAC(args[0])
		return func(l netlink.Link) error { return netlink.LinkSetHardwareAddr(l, mac) }, err
	case "address":
		addr, err := netlink.ParseAddr(args[0])
		return func(l netlink.Link) error { return netlink.AddrReplace(l, addr) }, err
	case "deladdress":
		addr, err := netlink.ParseAddr(args[0])
		return func(l netlink.Link) error { return netlink.AddrDel(l, addr) }, err
	case "flush":
		return flush, nil
	case "route", "delroute":
		route, err := parseRoute(args)
		return func(l netlink.Link) error {
			if route.LinkIndex = l.Attrs().Index; verb == "route" {
				return netlink.RouteReplace(&route)
			}
			return netlink.RouteDel(&route)
		}, err
	case "deldefault":
		return func(l netlink.Link) error { return deleteRoutes(l, func(ones, _ int) bool { return ones == 0 }) }, nil
	case "flhosts":
		return func(l netlink.Link) error { return deleteRoutes(l, func(ones, bits int) bool { return ones == bits }) }, nil
	case "dhcp":
		return func(l netlink.Link) error { return newPort(log, leased(l)).once(l) }, nil
	case "dhcpd":
		return func(l netlink.Link) error {
			if err := setUp(l); err != nil {
				return err
			}
			return keepAll(log, netconf.Config{leased(l)})
		}, nil
	case "wait":
		return nil, errors.New("it must come first")
	}
	return nil, errors.New("there is no such action")
}

func leased(l netlink.Link) netconf.Interface {
	return netconf.Interface{Name: l.Attrs().Name, DHCP: true}
}

// parseRoute reads "DESTINATION [via GATEWAY] [metric N]".
func parseRoute(args []string) (route netlink.Route, err error) {
	if n := len(args); n > 2 && args[n-2] == "metric" {
		metric, err := strconv.ParseUint(args[n-1], 10, 31)
		if err != nil {
			return route, err
		}
		route.Priority, args = int(metric), args[:n-2]
	}
	unspecified := netip.IPv4Unspecified()
	route.Scope = netlink.SCOPE_LINK
	if len(args) == 3 {
		gateway, err := netip.ParseAddr(args[2])
		if err != nil {
			return route, err
		}
		if route.Gw, route.Scope = gateway.AsSlice(), netlink.SCOPE_UNIVERSE; gateway.Is6() {
			unspecified = netip.IPv6Unspecified()
		}
	}
	to := netip.PrefixFrom(unspecified, 0)
	if host, err := netip.ParseAddr(args[0]); err == nil {
		to = netip.PrefixFrom(host, host.BitLen())
	} else if args[0] != "default" {
		if to, err = netip.ParsePrefix(args[0]); err != nil {
			return route, err
		}
	}
	route.Dst = kernelAddress(to.Masked()).IPNet
	return route, nil
}

func flush(link netlink.Link) error {
	addrs, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	for _, addr := range addrs {
		// Deleting the first address of a subnet takes the others along.
		if failed := netlink.AddrDel(link, &addr); !errors.Is(failed, unix.EADDRNOTAVAIL) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// deleteRoutes deletes the link's routes that match by the length of their prefix.
func deleteRoutes(link netlink.Link, match func(ones, bits int) bool) error {
	routes, err := netlink.RouteList(link, netlink.FAMILY_ALL)
	for _, route := range routes {
		if route.Dst != nil && match(route.Dst.Mask.Size()) {
			route.Flags = 0 // the kernel reports some, such as "linkdown", that it does not take
			err = errors.Join(err, netlink.RouteDel(&route))
		}
	}
	return err
}

// List prints each interface in the columns of Android's netcfg: name, state,
// first IPv4 address, flags and hardware address.
func List(out io.Writer) error {
	links, err := netlink.LinkList()
	for _, link := range links {
		addrs, err := netlink.AddrList(link, netlink.FAMILY_V4)
		if err != nil {
			return err
		}
		attrs, state, ip, bits := link.Attrs(), "DOWN", net.IPv4zero, 0
		if attrs.Flags&net.FlagUp != 0 {
			state = "UP"
		}
		if len(addrs) > 0 {
			ip = addrs[0].IP
			bits, _ = addrs[0].Mask.Size()
		}
		mac := attrs.HardwareAddr
		if len(mac) == 0 {
			mac = make(net.HardwareAddr, 6)
		}
		if _, err := fmt.Fprintf(out, "%-8s %-4s  %40s/%-4d0x%08x %s\n", attrs.Name, state, ip, bits, attrs.RawFlags&0xffff, mac); err != nil {
			return err
		}
	}
	return err
}
