package netcfg

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	maxMessage          = 1500
	ipHeader, udpHeader = 20, 8
	// The probes are closer together than RFC 5227's, which would add 7 s to a boot.
	probes, probeWait = 3, 200 * time.Millisecond
)

var everyone = &packet.Addr{HardwareAddr: net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}}

// wire is a network of packet sockets, which need no address, route or port.
// Each lasts for one exchange, so other machines' traffic wakes nobody in between.
type wire struct{ link *net.Interface }

// open returns a socket whose reads end with ctx.
func (w wire) open(ctx context.Context, protocol int, filter []bpf.Instruction) (conn *packet.Conn, done func(), err error) {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return nil, nil, err
	}
	if conn, err = packet.Listen(w.link, packet.Datagram, protocol, &packet.Config{Filter: program}); err != nil {
		return nil, nil, fmt.Errorf("open a packet socket: %w", err)
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })
	// The kernel takes its time over closing one, and a service that is being stopped has little.
	return conn, func() { stop(); go conn.Close() }, nil
}

// toClientPort passes unfragmented UDP for port 68.
var toClientPort = []bpf.Instruction{
	bpf.LoadAbsolute{Off: 9, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_UDP, SkipTrue: 6},
	bpf.LoadAbsolute{Off: 6, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0x3fff, SkipTrue: 4},
	bpf.LoadMemShift{Off: 0},
	bpf.LoadIndirect{Off: 2, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: dhcpv4.ClientPort, SkipTrue: 1},
	bpf.RetConstant{Val: maxMessage},
	bpf.RetConstant{Val: 0},
}

func (w wire) ask(ctx context.Context, m *dhcpv4.DHCPv4, to *lease, take func(reply) bool) error {
	conn, done, err := w.open(ctx, unix.ETH_P_IP, toClientPort)
	if err != nil {
		return err
	}
	defer done()
	station, server := everyone, netip.AddrFrom4([4]byte{255, 255, 255, 255})
	if to != nil {
		station, server = &packet.Addr{HardwareAddr: to.via}, to.server
	}
	asked := time.Now()
	if _, err := conn.WriteTo(datagram(address(m.ClientIPAddr), server, m.ToBytes()), station); err != nil || take == nil {
		return err
	}
	for {
		buffer := make([]byte, maxMessage) // a message keeps slices of it
		n, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return err
		}
		r, err := parseMessage(payload(buffer[:n]))
		if err == nil && r.OpCode == dhcpv4.OpcodeBootReply && r.TransactionID == m.TransactionID &&
			bytes.Equal(r.ClientHWAddr, m.ClientHWAddr) && take(reply{r, from.(*packet.Addr).HardwareAddr, asked}) {
			return nil
		}
	}
}

// parseMessage also reads the options that have overflowed into the fields for a boot file and a server's name.
func parseMessage(data []byte) (*dhcpv4.DHCPv4, error) {
	m, err := dhcpv4.FromBytes(data)
	if err != nil {
		return nil, err
	}
	if overload := m.Options.Get(dhcpv4.OptionOptionOverload); len(overload) == 1 {
		for bit, field := range [][]byte{data[108:236], data[44:108]} {
			if overload[0]&(1<<bit) != 0 {
				err = errors.Join(err, m.Options.FromBytes(field))
			}
		}
	}
	return m, err
}

// datagram puts IP and UDP headers before a client's message.
func datagram(from, to netip.Addr, message []byte) []byte {
	be := binary.BigEndian
	p := append(make([]byte, ipHeader+udpHeader), message...)
	ip, udp := p[:ipHeader], p[ipHeader:]
	ip[0], ip[8], ip[9] = 0x45, 64, unix.IPPROTO_UDP
	be.PutUint16(ip[2:], uint16(len(p)))
	copy(ip[12:], from.AsSlice())
	copy(ip[16:], to.AsSlice())
	be.PutUint16(ip[10:], checksum(ip))
	be.PutUint16(udp, dhcpv4.ClientPort)
	be.PutUint16(udp[2:], dhcpv4.ServerPort)
	be.PutUint16(udp[4:], uint16(len(udp)))
	be.PutUint16(udp[6:], checksum(slices.Concat(ip[12:], []byte{0, unix.IPPROTO_UDP}, udp[4:6], udp)))
	return p
}

func checksum(data []byte) uint16 {
	var sum uint32
	for i, b := range data {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// payload returns what a UDP packet carries, or nil if it is cut short. The UDP
// checksum is not looked at: a virtual link leaves it unfinished.
func payload(p []byte) []byte {
	if len(p) < ipHeader {
		return nil
	}
	start := int(p[0]&0xf) * 4
	if start < ipHeader || len(p) < start+udpHeader {
		return nil
	}
	end := start + int(binary.BigEndian.Uint16(p[start+4:]))
	if end < start+udpHeader || end > len(p) {
		return nil
	}
	return p[start+udpHeader : end]
}

// arpRequest asks, over Ethernet, who has target.
func arpRequest(mac net.HardwareAddr, sender, target netip.Addr) []byte {
	return slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, mac, sender.AsSlice(), make([]byte, 6), target.AsSlice())
}

// arpRival returns the sender of an ARP packet if it has addr, or is probing for it too.
func arpRival(p []byte, own net.HardwareAddr, addr netip.Addr) net.HardwareAddr {
	if len(p) < 28 || !bytes.Equal(p[2:6], []byte{8, 0, 6, 4}) || bytes.Equal(p[8:14], own) {
		return nil
	}
	if sender := address(p[14:18]); sender == addr || sender.IsUnspecified() && address(p[24:28]) == addr {
		return slices.Clone(p[8:14])
	}
	return nil
}

func (w wire) claim(ctx context.Context, addr netip.Addr) (net.HardwareAddr, error) {
	if len(w.link.HardwareAddr) != 6 || w.link.Flags&net.FlagBroadcast == 0 {
		return nil, nil
	}
	conn, done, err := w.open(context.Background(), unix.ETH_P_ARP, nil)
	if err != nil {
		return nil, err
	}
	defer done()
	buffer := make([]byte, 64)
	for range probes {
		if _, err := conn.WriteTo(arpRequest(w.link.HardwareAddr, netip.IPv4Unspecified(), addr), everyone); err != nil {
			return nil, err
		}
		for err = conn.SetReadDeadline(time.Now().Add(probeWait)); err == nil; {
			var n int
			n, _, err = conn.ReadFrom(buffer)
			if rival := arpRival(buffer[:max(n, 0)], w.link.HardwareAddr, addr); rival != nil {
				return rival, nil
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || ctx.Err() != nil {
			return nil, err
		}
	}
	_, err = conn.WriteTo(arpRequest(w.link.HardwareAddr, addr, addr), everyone)
	return nil, err
}
