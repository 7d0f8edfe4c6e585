package netcfg

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/rfc1035label"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/netconf"
)

// The kernel takes addresses and routes from IPv6 router advertisements, and
// passes on the options that it has no use for. These two are RFC 8106's.
const (
	optionNameServers = 25
	optionSearchList  = 31
	// maxAdvertised bounds what routers can have a port remember.
	maxAdvertised = 16
)

// An advert is one name server or one search domain from a router.
type advert struct {
	server netip.Addr
	domain string
	end    time.Time
}

// A routerOption is an option of a router advertisement, and the link that it came on.
type routerOption struct {
	index int
	data  []byte
}

// watchRouters passes on the options that arrive on any link, until ctx ends.
func watchRouters(ctx context.Context) (<-chan routerOption, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: 1 << (unix.RTNLGRP_ND_USEROPT - 1)})
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	options := make(chan routerOption, maxAdvertised)
	go func() {
		// After an overflow, the routers' next advertisements fill the gap.
		for err == nil || errors.Is(err, unix.ENOBUFS) {
			var messages []netlink.Message
			messages, err = conn.Receive()
			for _, m := range messages {
				if m.Header.Type != unix.RTM_NEWNDUSEROPT || len(m.Data) < unix.SizeofNdUseroptmsg {
					continue
				}
				select {
				case options <- routerOption{int(binary.NativeEndian.Uint32(m.Data[4:])), m.Data[unix.SizeofNdUseroptmsg:]}:
				case <-ctx.Done():
				}
			}
		}
	}()
	return options, nil
}

// solicit asks routers to advertise now. The kernel does so only as a link comes up.
func (w wire) solicit() error {
	if len(w.link.HardwareAddr) != 6 {
		return nil
	}
	conn, done, err := w.open(context.Background(), unix.ETH_P_IPV6, nil)
	if err != nil {
		return err
	}
	defer done()
	const solicitation = 133
	addresses := append(make([]byte, 16), netip.IPv6LinkLocalAllRouters().AsSlice()...)
	message := []byte{solicitation, 7: 0}
	binary.BigEndian.PutUint16(message[2:], checksum(slices.Concat(addresses, []byte{0, 8, 0, unix.IPPROTO_ICMPV6}, message)))
	header := []byte{6 << 4, 5: 8, unix.IPPROTO_ICMPV6, 255}
	_, err = conn.WriteTo(slices.Concat(header, addresses, message), &packet.Addr{HardwareAddr: net.HardwareAddr{0x33, 0x33, 0, 0, 0, 2}})
	return err
}

// advertsOf reads one option, which came on the interface of that name.
func advertsOf(option []byte, name string, now time.Time) (list []advert) {
	if len(option) < 8 || option[1] == 0 || len(option) < 8*int(option[1]) {
		return nil
	}
	body, end := option[8:8*int(option[1])], now.Add(time.Duration(binary.BigEndian.Uint32(option[4:]))*time.Second)
	switch option[0] {
	case optionNameServers:
		for raw := range slices.Chunk(body, 16) {
			server, _ := netip.AddrFromSlice(raw)
			if server.IsLinkLocalUnicast() {
				server = server.WithZone(name)
			}
			if server.Is6() && netconf.IsUnicast(server) {
				list = append(list, advert{server: server, end: end})
			}
		}
	case optionSearchList:
		if labels, err := rfc1035label.FromBytes([]byte(strings.TrimRight(string(body), "\x00") + "\x00")); err == nil {
			for _, domain := range names(labels.Labels) {
				list = append(list, advert{domain: domain, end: end})
			}
		}
	}
	return list
}

// merge gives the adverts in force. One that is repeated keeps its place, and a lifetime of 0 withdraws it.
func merge(known, news []advert, now time.Time) []advert {
	for _, a := range news {
		if i := slices.IndexFunc(known, func(k advert) bool { return k.server == a.server && k.domain == a.domain }); i >= 0 {
			known[i] = a
		} else if len(known) < maxAdvertised {
			known = append(known, a)
		}
	}
	return slices.DeleteFunc(known, func(a advert) bool { return !a.end.After(now) })
}

// hear takes in what a router has said, drops what has run out, and returns when the next thing will.
func (p *port) hear(option []byte) (expiry <-chan time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	p.adverts = merge(p.adverts, advertsOf(option, p.conf.Name, now), now)
	if s := p.wanted(p.have.lease, ""); !slices.Equal(s.dns, p.have.dns) || !slices.Equal(s.search, p.have.search) {
		p.have.dns, p.have.search = s.dns, s.search
		defer lockShared(p.log)()
		publish(p.log, p.conf.Name, s, "", 0)
	}
	if len(p.adverts) == 0 {
		return nil
	}
	return time.After(time.Until(slices.MinFunc(p.adverts, func(a, b advert) int { return a.end.Compare(b.end) }).end))
}
