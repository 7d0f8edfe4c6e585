package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"golang.org/x/net/dns/dnsmessage"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// serveDHCP INTERFACE SCRIPT logs each message, and answers as the script says at that moment.
//
// The script has words KEY=VALUE, of which the last for a key counts. address,
// server, router, dns, lease, t1, t2 and domain (a Go string's contents) fill a reply. select,
// verify, renew and rebind say what each kind of request gets: ack, bare (no option but the type), nak or nothing.
func serveDHCP(args []string) error {
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		_ = c.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), args[0]) })
		return err
	}}
	socket, err := config.ListenPacket(context.Background(), "udp4", ":67")
	if err != nil {
		return err
	}
	conn := ipv4.NewPacketConn(socket)
	if err := conn.SetControlMessage(ipv4.FlagDst, true); err != nil {
		return err
	}
	for {
		buffer := make([]byte, 1500)
		n, control, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return err
		}
		m, err := dhcpv4.FromBytes(buffer[:n])
		if err != nil {
			return err
		}
		kind := kindOf(m, control.Dst)
		say("%s from=%v to=%v client=%v wants=%v server=%v", kind, from, control.Dst, m.ClientIPAddr, m.RequestedIPAddress(), m.ServerIdentifier())
		text, _ := os.ReadFile(args[1])
		script := map[string]string{"discover": "ack", "select": "ack"}
		for word := range strings.FieldsSeq(string(text)) {
			key, value, _ := strings.Cut(word, "=")
			script[key] = value
		}
		if r := answer(m, script[kind], script); r != nil {
			_, _ = conn.WriteTo(r.ToBytes(), nil, &net.UDPAddr{IP: net.IPv4bcast, Port: dhcpv4.ClientPort}) // the link may be down
		}
	}
}

// kindOf tells requests apart as RFC 2131 does, in 4.3.2.
func kindOf(m *dhcpv4.DHCPv4, to net.IP) string {
	switch {
	case m.MessageType() != dhcpv4.MessageTypeRequest:
		return strings.ToLower(m.MessageType().String())
	case m.ServerIdentifier() != nil:
		return "select"
	case m.RequestedIPAddress() != nil:
		return "verify"
	case to.Equal(net.IPv4bcast):
		return "rebind"
	}
	return "renew"
}

func answer(m *dhcpv4.DHCPv4, how string, script map[string]string) *dhcpv4.DHCPv4 {
	ip := func(key string) net.IP { return net.ParseIP(script[key]) }
	kind, server := dhcpv4.MessageTypeAck, dhcpv4.WithOption(dhcpv4.OptServerIdentifier(ip("server")))
	if m.MessageType() == dhcpv4.MessageTypeDiscover {
		kind = dhcpv4.MessageTypeOffer
	}
	with := []dhcpv4.Modifier{dhcpv4.WithMessageType(kind), dhcpv4.WithYourIP(ip("address"))}
	switch how {
	case "bare":
	case "nak":
		with = []dhcpv4.Modifier{dhcpv4.WithMessageType(dhcpv4.MessageTypeNak), server}
	case "ack":
		for key, code := range map[string]dhcpv4.OptionCode{
			"lease": dhcpv4.OptionIPAddressLeaseTime, "t1": dhcpv4.OptionRenewTimeValue, "t2": dhcpv4.OptionRebindingTimeValue,
		} {
			if seconds, err := strconv.ParseUint(script[key], 10, 32); err == nil {
				with = append(with, dhcpv4.WithGeneric(code, binary.BigEndian.AppendUint32(nil, uint32(seconds))))
			}
		}
		domain, _ := strconv.Unquote(fmt.Sprintf(`"%s"`, script["domain"]))
		with = append(with, server, dhcpv4.WithNetmask(net.CIDRMask(24, 32)), dhcpv4.WithRouter(ip("router")), dhcpv4.WithDNS(ip("dns")),
			dhcpv4.WithOption(dhcpv4.OptDomainName(domain)))
	default:
		return nil
	}
	r, _ := dhcpv4.NewReplyFromRequest(m, with...)
	return r
}

func serveUDP(address string, answer func(question []byte) []byte) error {
	conn, err := net.ListenPacket("udp", address)
	for buffer := make([]byte, 1500); err == nil; {
		var n int
		var from net.Addr
		if n, from, err = conn.ReadFrom(buffer); err == nil {
			_, _ = conn.WriteTo(answer(buffer[:n]), from)
		}
	}
	return err
}

// serveNTP ADDRESS SECONDS is a time server whose clock starts at that many seconds since 1970.
func serveNTP(args []string) error {
	seconds, err := strconv.ParseInt(args[1], 10, 64)
	if err != nil {
		return err
	}
	started := time.Now()
	return serveUDP(args[0], func(question []byte) []byte {
		const from1900 = 2208988800
		say("the time was asked")
		now := uint64(seconds+from1900)<<32 + uint64(time.Since(started).Seconds()*(1<<32))
		r := make([]byte, 48)
		r[0], r[1], r[3] = 4<<3|4, 1, 0xec // version 4, a server; stratum 1; to a microsecond
		copy(r[24:32], question[min(40, len(question)):])
		for _, at := range []int{16, 32, 40} {
			binary.BigEndian.PutUint64(r[at:], now)
		}
		return r
	})
}

// serveDNS ADDRESS NAME is a name server that knows one name, which has its own address.
func serveDNS(args []string) error {
	own, err := netip.ParseAddr(args[0])
	if err != nil {
		return err
	}
	return serveUDP(net.JoinHostPort(args[0], "53"), func(question []byte) []byte {
		var m dnsmessage.Message
		if m.Unpack(question) != nil || len(m.Questions) != 1 {
			return nil
		}
		m.Response, m.RecursionAvailable, m.Additionals = true, true, nil
		if q := m.Questions[0]; q.Name.String() != args[1]+"." {
			m.RCode = dnsmessage.RCodeNameError
		} else if q.Type == dnsmessage.TypeAAAA && own.Is6() {
			m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AAAAResource{AAAA: own.As16()}}}
		} else if q.Type == dnsmessage.TypeA && own.Is4() {
			m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: own.As4()}}}
		}
		r, _ := m.Pack()
		return r
	})
}

// serveRouter INTERFACE PREFIX SECONDS DOMAIN SERVER... advertises a prefix of 64 bits, a search domain
// and name servers, as it starts and when it is asked. The names last for that many seconds.
func serveRouter(args []string) error {
	link, err1 := net.InterfaceByName(args[0])
	seconds, err2 := strconv.ParseUint(args[2], 10, 32)
	socket, err3 := net.ListenPacket("ip6:ipv6-icmp", "::")
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	option := func(kind byte, body []byte) []byte {
		body = append(body, make([]byte, -len(body)&7)...)
		return append(binary.BigEndian.AppendUint32([]byte{kind, byte(1 + len(body)/8), 0, 0}, uint32(seconds)), body...)
	}
	var servers, domain []byte
	for _, server := range args[4:] {
		servers = append(servers, net.ParseIP(server)...)
	}
	for label := range strings.SplitSeq(args[3]+".", ".") {
		domain = append(append(domain, byte(len(label))), label...)
	}
	prefix := append([]byte{3, 4, 64, 0xc0, 6: 1, 10: 1, 15: 0}, net.ParseIP(args[1])...)
	advert := slices.Concat([]byte{byte(ipv6.ICMPTypeRouterAdvertisement), 15: 0}, prefix, option(25, servers), option(31, domain))
	conn := ipv6.NewPacketConn(socket)
	err := conn.JoinGroup(link, &net.IPAddr{IP: net.IPv6linklocalallrouters})
	for question := []byte{byte(ipv6.ICMPTypeRouterSolicitation), 255: 0}; err == nil; _, _, _, err = conn.ReadFrom(question) {
		if question[0] == byte(ipv6.ICMPTypeRouterSolicitation) {
			_, _ = conn.WriteTo(advert, &ipv6.ControlMessage{HopLimit: 255, IfIndex: link.Index}, &net.IPAddr{IP: net.IPv6linklocalallnodes}) // the link may be down
		}
	}
	return err
}
