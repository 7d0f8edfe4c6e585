package netcfg

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/seinit/seinit/internal/linux/klog"
)

const (
	// A question is repeated after about 2, 4, 8 and 16 s, and then every 32.
	firstWait, longestWait = 2 * time.Second, 32 * time.Second
	// leaseTimeout is how long the client goes without a lease before it says that it has failed.
	leaseTimeout = 30 * time.Second
	// declinePause is the RFC's, after an address has turned out to be in use.
	declinePause = 10 * time.Second
)

// A reason is why the lease last changed, in the words of Android's dhcpcd.
type reason string

const (
	bound     reason = "BOUND"
	renewed   reason = "RENEW"
	rebound   reason = "REBIND"
	verified  reason = "REBOOT"
	timedOut  reason = "TIMEOUT"
	refused   reason = "NAK"
	expired   reason = "EXPIRE"
	noCarrier reason = "NOCARRIER"
	released  reason = "RELEASE"
)

// A reply is a server's message.
type reply struct {
	*dhcpv4.DHCPv4
	via net.HardwareAddr
	// asked is when the request was sent, from which a lease counts.
	asked time.Time
}

// A network is one link, as the client sees it. A message goes from its own
// client address to the server of the lease given, or to all if that is nil.
type network interface {
	// ask sends m, and hands on each answer to it until one is taken or ctx ends. If take is nil, it only sends.
	ask(ctx context.Context, m *dhcpv4.DHCPv4, to *lease, take func(reply) bool) error
	// claim probes for an address by ARP. It returns who has it, or else announces it.
	claim(ctx context.Context, addr netip.Addr) (holder net.HardwareAddr, err error)
}

// A client is the state machine of RFC 2131 for one interface.
type client struct {
	log  *klog.Logger
	name string
	mac  net.HardwareAddr
	net  network
	// show puts a lease, or none, in force on the interface.
	show func(*lease, reason) error
	// renew asks for a renewal at once.
	renew <-chan os.Signal

	// lease outlasts the link, so that it can be verified when that returns.
	lease *lease
	inUse bool
}

// keep holds a lease until ctx ends. The link is up all that time.
func (c *client) keep(ctx context.Context) {
	for held := c.verify(ctx); ctx.Err() == nil; held = false {
		if held || c.acquire(ctx) {
			c.hold(ctx)
		}
	}
}

// once takes a lease, and does not renew it.
func (c *client) once(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, leaseTimeout)
	defer cancel()
	if c.acquire(ctx) {
		return nil
	}
	c.drop(timedOut)
	return errors.New("no DHCP server gives a lease")
}

// disconnect stops using the lease, and remembers it.
func (c *client) disconnect() {
	c.inUse = false
	c.check(c.show(nil, noCarrier))
}

// release gives the address back.
func (c *client) release() {
	if c.inUse && c.lease.server.IsValid() {
		m := c.message(dhcpv4.MessageTypeRelease, withServer(c.lease))
		m.ClientIPAddr = c.lease.addr.Addr().AsSlice()
		c.check(c.net.ask(context.Background(), m, c.lease, nil))
	}
	c.drop(released)
}

func (c *client) drop(why reason) {
	if c.lease != nil {
		c.log.Infof("%s: giving up %v (%s)", c.name, c.lease.addr, why)
	}
	c.lease, c.inUse = nil, false
	c.check(c.show(nil, why))
}

func (c *client) check(err error) {
	if err != nil {
		c.log.Warnf("%s: %v", c.name, err)
	}
}

func (c *client) message(kind dhcpv4.MessageType, more ...dhcpv4.Modifier) *dhcpv4.DHCPv4 {
	if kind == dhcpv4.MessageTypeDiscover || kind == dhcpv4.MessageTypeRequest {
		more = append(more, dhcpv4.WithOption(dhcpv4.OptMaxMessageSize(maxMessage)), dhcpv4.WithRequestedOptions(
			dhcpv4.OptionSubnetMask, dhcpv4.OptionClasslessStaticRoute, dhcpv4.OptionRouter, dhcpv4.OptionDomainNameServer,
			dhcpv4.OptionDomainName, dhcpv4.OptionNTPServers, dhcpv4.OptionDNSDomainSearchList, dhcpv4.OptionInterfaceMTU))
	}
	// Not dhcpv4.New, which waits for the kernel's entropy and can fail.
	m := &dhcpv4.DHCPv4{OpCode: dhcpv4.OpcodeBootRequest, HWType: 1, ClientHWAddr: c.mac, Options: dhcpv4.Options{}}
	for i := range m.TransactionID {
		m.TransactionID[i] = byte(rand.Uint32())
	}
	for _, modify := range append(more, dhcpv4.WithMessageType(kind)) {
		modify(m)
	}
	return m
}

func withServer(l *lease) dhcpv4.Modifier {
	return dhcpv4.WithOption(dhcpv4.OptServerIdentifier(l.server.AsSlice()))
}

func withAddress(l *lease) dhcpv4.Modifier {
	return dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(l.addr.Addr().AsSlice()))
}

// sleep reports whether it slept to the end.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// backoff is the wait after the nth try, spread so that boards which were
// switched on together do not keep asking together.
func backoff(n int) time.Duration {
	return min(firstWait<<min(n, 8), longestWait) - time.Second/2 + rand.N(time.Second)
}

// An answer is a lease, a refusal, or with neither, silence.
type answer struct {
	lease   *lease
	refused bool
}

// ask sends m once, and waits that long for a usable answer from the given
// server, or from any if that is not valid. known is as for leaseOf.
func (c *client) ask(ctx context.Context, m *dhcpv4.DHCPv4, wait time.Duration, to, known *lease, server netip.Addr) (a answer) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	kinds := []dhcpv4.MessageType{dhcpv4.MessageTypeAck, dhcpv4.MessageTypeNak}
	if m.MessageType() == dhcpv4.MessageTypeDiscover {
		kinds = []dhcpv4.MessageType{dhcpv4.MessageTypeOffer}
	}
	warned := false
	err := c.net.ask(ctx, m, to, func(r reply) bool {
		from := address(r.ServerIdentifier())
		if !slices.Contains(kinds, r.MessageType()) || server.IsValid() && from.IsValid() && from != server ||
			r.MessageType() == dhcpv4.MessageTypeOffer && !from.IsValid() {
			return false
		}
		if a.refused = r.MessageType() == dhcpv4.MessageTypeNak; a.refused {
			return true
		}
		var err error
		if a.lease, err = leaseOf(r, known); err != nil && !warned {
			c.log.Warnf("%s: ignoring %v, which gives %v", c.name, from, err)
			warned = true
		}
		return err == nil
	})
	if err != nil && ctx.Err() == nil {
		c.check(err)
		<-ctx.Done()
	}
	return a
}

// request broadcasts m until it is answered, at most that many times.
func (c *client) request(ctx context.Context, m *dhcpv4.DHCPv4, tries int, known *lease, server netip.Addr) (a answer) {
	for n := 0; n < tries && a == (answer{}) && ctx.Err() == nil; n++ {
		a = c.ask(ctx, m, backoff(n), nil, known, server)
	}
	return a
}

// verify asks whether the lease from before the link went down holds on the
// network that is there now, and reports whether a server has said so.
func (c *client) verify(ctx context.Context) bool {
	if c.lease == nil || time.Until(c.lease.end()) <= 0 {
		c.lease = nil
		return false
	}
	a := c.request(ctx, c.message(dhcpv4.MessageTypeRequest, withAddress(c.lease)), 2, c.lease, netip.Addr{})
	switch {
	case a.refused:
		c.drop(refused)
	case a.lease != nil:
		return c.take(ctx, a.lease, verified)
	case ctx.Err() == nil && time.Until(c.lease.end()) > 0:
		// The server may be down, and then the lease is still good. Or this is
		// another network, whose server keeps quiet: so the search goes on.
		c.take(ctx, c.lease, timedOut)
	}
	return false
}

// acquire looks for a new lease. It gives up when ctx ends, or the lease that it has.
func (c *client) acquire(parent context.Context) bool {
	ctx := parent
	if c.lease != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(parent, c.lease.end())
		defer cancel()
	}
	began, failed := time.Now(), false
	discover := c.message(dhcpv4.MessageTypeDiscover)
	for n := 0; ctx.Err() == nil; n++ {
		discover.NumSeconds = uint16(min(time.Since(began)/time.Second, 0xffff))
		next := time.Now().Add(backoff(n))
		if offer := c.ask(ctx, discover, time.Until(next), nil, nil, netip.Addr{}).lease; offer != nil {
			m := c.message(dhcpv4.MessageTypeRequest, withAddress(offer), withServer(offer))
			m.TransactionID, m.NumSeconds = discover.TransactionID, discover.NumSeconds
			if a := c.request(ctx, m, 3, offer, offer.server); a.lease != nil && c.take(ctx, a.lease, bound) {
				return true
			}
			discover = c.message(dhcpv4.MessageTypeDiscover)
		}
		if sleep(ctx, time.Until(next)) && !failed && c.lease == nil && time.Since(began) > leaseTimeout-2*time.Second {
			c.log.Warnf("%s: no DHCP server gives a lease; still trying", c.name)
			c.drop(timedOut)
			failed = true
		}
	}
	if parent.Err() == nil && c.lease != nil {
		c.drop(expired)
	}
	return false
}

// take puts a lease in force, unless another machine has its address.
func (c *client) take(ctx context.Context, l *lease, why reason) bool {
	if !c.inUse || c.lease.addr.Addr() != l.addr.Addr() {
		holder, err := c.net.claim(ctx, l.addr.Addr())
		if ctx.Err() != nil {
			return false
		}
		if c.check(err); holder != nil {
			c.log.Warnf("%s: %v already has the address %v", c.name, holder, l.addr.Addr())
			c.drop(refused)
			if why != timedOut {
				c.check(c.net.ask(ctx, c.message(dhcpv4.MessageTypeDecline, withAddress(l), withServer(l)), nil, nil))
				sleep(ctx, declinePause)
			}
			return false
		}
	}
	if err := c.show(l, why); err != nil {
		c.check(err)
		c.drop(refused)
		return false
	}
	c.lease, c.inUse = l, true
	verb := map[reason]string{bound: "leased", renewed: "renewed", rebound: "rebound", verified: "verified", timedOut: "no server answers; keeping"}[why]
	c.log.Infof("%s: %s %v from %v for %v", c.name, verb, l.addr, l.server, l.term)
	return true
}

// hold extends the lease for as long as it can.
func (c *client) hold(ctx context.Context) {
	for c.lease != nil {
		select {
		case <-ctx.Done():
			return
		case <-c.renew:
		case <-time.After(time.Until(c.lease.start.Add(c.lease.renewal))):
		}
		c.extend(ctx)
	}
}

// extend asks the lease's own server until T2, and then every server until the lease ends.
func (c *client) extend(ctx context.Context) {
	l := c.lease
	for ctx.Err() == nil {
		why, to, server, left := renewed, l, l.server, time.Until(l.start.Add(l.rebinding))
		if left <= 0 {
			why, to, server, left = rebound, nil, netip.Addr{}, time.Until(l.end())
		}
		if left <= 0 {
			c.drop(expired)
			return
		}
		m := c.message(dhcpv4.MessageTypeRequest)
		m.ClientIPAddr = l.addr.Addr().AsSlice()
		// Half of what is left, but at least the RFC's minute, or less for a short lease.
		wait := min(left, max(left/2, min(time.Minute, l.term/8), time.Second))
		if a := c.ask(ctx, m, wait, to, l, server); a.refused {
			c.drop(refused)
			return
		} else if a.lease != nil {
			c.take(ctx, a.lease, why)
			return
		}
	}
}
