package netcfg

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/property"
)

const (
	// The client asks at 0, 2, 6 and 14 s, and gives up at 30.
	firstTimeout, tries = 2 * time.Second, 4
	retryPause          = 10 * time.Second
	shortestLease       = 20 * time.Second
)

// settings is what a lease gives. The zero value is no lease.
type settings struct {
	addr            *net.IPNet
	gateway, server net.IP
	dns             []net.IP
	term, renewal   time.Duration
}

func settingsOf(ack *dhcpv4.DHCPv4) (settings, error) {
	ip, mask := ack.YourIPAddr.To4(), ack.SubnetMask()
	if !ip.IsGlobalUnicast() && !ip.IsLinkLocalUnicast() {
		return settings{}, fmt.Errorf("the server gave the unusable address %v", ack.YourIPAddr)
	}
	if ones, _ := mask.Size(); ones == 0 {
		mask = ip.DefaultMask()
	}
	s := settings{addr: &net.IPNet{IP: ip, Mask: mask}, server: ack.ServerIdentifier(), dns: ack.DNS()}
	if routers := ack.Router(); len(routers) > 0 && !routers[0].IsUnspecified() {
		s.gateway = routers[0]
	}
	s.term = max(ack.IPAddressLeaseTime(time.Hour), shortestLease)
	if s.renewal = ack.IPAddressRenewalTime(0); s.renewal < shortestLease/2 || s.renewal >= s.term {
		s.renewal = s.term / 2
	}
	return s, nil
}

// properties returns names and values as Android's DHCP clients set them. The
// result comes last, since it is what others wait for.
func (s settings) properties(name, result string) [][2]string {
	text := func(ip net.IP) string {
		if len(ip) == 0 {
			return ""
		}
		return ip.String()
	}
	var ip, mask, term string
	if s.addr != nil {
		ip, mask, term = text(s.addr.IP), text(net.IP(s.addr.Mask)), strconv.FormatInt(int64(s.term/time.Second), 10)
	}
	var dns [2]net.IP
	copy(dns[:], s.dns)
	dhcp := "dhcp." + name + "."
	return [][2]string{
		{"net." + name + ".dns1", text(dns[0])}, {"net." + name + ".dns2", text(dns[1])},
		{dhcp + "dns1", text(dns[0])}, {dhcp + "dns2", text(dns[1])},
		{dhcp + "ipaddress", ip}, {dhcp + "mask", mask}, {dhcp + "gateway", text(s.gateway)},
		{dhcp + "server", text(s.server)}, {dhcp + "leasetime", term}, {dhcp + "result", result},
	}
}

type client struct {
	log   *klog.Logger
	link  netlink.Link
	lease *nclient4.Lease // nil without one
	settings
}

// once takes a lease. As on Android, the address then stays.
func (c *client) once() error {
	err := c.ask(context.Background())
	if err != nil {
		c.publish("failed")
	}
	return err
}

// keep holds a lease until SIGTERM or SIGINT. SIGUSR1 renews it at once.
func (c *client) keep() error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	renew := make(chan os.Signal, 1)
	signal.Notify(renew, syscall.SIGUSR1)
	for failing := false; ctx.Err() == nil; {
		err := c.ask(ctx)
		pause := c.renewal
		if err != nil && ctx.Err() == nil {
			if !failing {
				c.log.Warnf("%s: %v; still trying", c.link.Attrs().Name, err)
			}
			pause = c.afterFailure(err)
		}
		failing = err != nil
		select {
		case <-ctx.Done():
		case <-renew:
		case <-time.After(pause):
		}
	}
	c.drop("released")
	return nil
}

// afterFailure gives up a lease that is refused or over, and returns how long
// to wait before asking again.
func (c *client) afterFailure(err error) time.Duration {
	if c.lease == nil {
		c.publish("failed")
		return retryPause
	}
	left := c.term - time.Since(c.lease.CreationTime)
	if _, refused := errors.AsType[*nclient4.ErrNak](err); refused || left <= 0 {
		c.drop("failed")
		return 0
	}
	return min(left, max(left/2, retryPause))
}

// ask takes a lease, or renews the one it has, and applies it.
func (c *client) ask(ctx context.Context) error {
	name := c.link.Attrs().Name
	link, err := netlink.LinkByName(name) // a USB adapter may have been plugged in again
	if err != nil {
		return err
	}
	c.link = link
	if err := netlink.LinkSetUp(link); err != nil {
		return err
	}
	conn, err := nclient4.New(name, nclient4.WithTimeout(firstTimeout), nclient4.WithRetry(tries))
	if err != nil {
		return err
	}
	defer conn.Close()
	var lease *nclient4.Lease
	verb := "leased"
	if c.lease == nil {
		lease, err = conn.Request(ctx)
	} else {
		verb = "renewed"
		lease, err = conn.Renew(ctx, c.lease)
	}
	if errors.Is(err, nclient4.ErrNoResponse) {
		return errors.New("no DHCP server answers")
	} else if err != nil {
		return err
	}
	s, err := settingsOf(lease.ACK)
	if err != nil {
		return err
	}
	if c.addr.String() != s.addr.String() {
		c.removeAddress()
	}
	if err := netlink.AddrReplace(link, &netlink.Addr{IPNet: s.addr}); err != nil {
		return fmt.Errorf("add the address %v: %w", s.addr, err)
	}
	c.lease, c.settings = lease, s
	if s.gateway != nil {
		// With "onlink" a gateway outside the subnet works, as some servers give.
		if err := netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Gw: s.gateway, Flags: int(netlink.FLAG_ONLINK)}); err != nil {
			return fmt.Errorf("add the route through %v: %w", s.gateway, err)
		}
	}
	c.log.Infof("%s: %s %v from %v for %v", name, verb, s.addr, s.server, s.term)
	c.publish("ok")
	return nil
}

func (c *client) drop(result string) {
	c.removeAddress()
	c.lease, c.settings = nil, settings{}
	c.publish(result)
}

// removeAddress also removes the routes that depend on it.
func (c *client) removeAddress() {
	if c.addr == nil {
		return
	}
	if err := netlink.AddrDel(c.link, &netlink.Addr{IPNet: c.addr}); err != nil {
		c.log.Warnf("%s: cannot remove %v: %v", c.link.Attrs().Name, c.addr, err)
	}
}

func (c *client) publish(result string) {
	var props property.Client
	for _, p := range c.properties(c.link.Attrs().Name, result) {
		if have, err := props.Get(p[0]); err == nil && have == p[1] {
			continue
		}
		if err := props.Set(p[0], p[1]); err != nil {
			c.log.Warnf("%v", err)
			return
		}
	}
}
