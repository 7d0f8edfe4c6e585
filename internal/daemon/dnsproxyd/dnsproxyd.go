// Package dnsproxyd looks up host names for programs that use Android's C library,
// bionic. That library reads no resolv.conf: it asks on a socket, which on Android is netd's.
package dnsproxyd

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"
)

const (
	maxRequest = 1024
	maxClients = 256
	timeout    = 30 * time.Second

	// An answer starts with one of these.
	found, failed = "222\x00", "401\x00"
	// absent stands in a request for a null string.
	absent = "^"
	// canonicalName is bionic's AI_CANONNAME.
	canonicalName = 2
)

// A Resolver is the part of net.Resolver that is used.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
	LookupPort(ctx context.Context, network, service string) (int, error)
	LookupAddr(ctx context.Context, addr string) ([]string, error)
}

// Serve answers one request on each connection, until the listener fails.
func Serve(l net.Listener, r Resolver) error {
	l = netutil.LimitListener(l, maxClients)
	for {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			ctx, cancel := context.WithTimeout(context.Background(), timeout)
			defer cancel()
			_ = conn.SetDeadline(time.Now().Add(timeout + time.Second))
			if request, err := bufio.NewReader(io.LimitReader(conn, maxRequest)).ReadString(0); err == nil {
				_, _ = conn.Write(answer(ctx, r, request[:len(request)-1])) // the client may have given up
			}
		}()
	}
}

// A message is big-endian numbers, and strings of bytes after their lengths.
type message []byte

func (m message) numbers(values ...int) message {
	for _, v := range values {
		m = binary.BigEndian.AppendUint32(m, uint32(v))
	}
	return m
}

func (m message) bytes(data []byte) message { return append(m.numbers(len(data)), data...) }

func (m message) name(text string) message { return m.bytes([]byte(text + "\x00")) }

// number reads what is not a number as -1, which in a request means "no wish".
func number(word string) int {
	n, err := strconv.Atoi(word)
	if err != nil {
		return -1
	}
	return n
}

func answer(ctx context.Context, r Resolver, request string) (m message) {
	var err error
	switch w := strings.Split(request, " "); {
	case w[0] == "getaddrinfo" && len(w) == 8: // HOST SERVICE FLAGS FAMILY TYPE PROTOCOL NETWORK
		m, err = addressInfo(ctx, r, w[1], w[2], number(w[3]), number(w[4]), number(w[5]), number(w[6]))
	case w[0] == "gethostbyname" && len(w) == 4: // NETWORK HOST FAMILY
		var addrs []netip.Addr
		family := unix.AF_INET
		if number(w[3]) == unix.AF_INET6 {
			family = unix.AF_INET6
		}
		if addrs, err = lookup(ctx, r, w[2], family); err == nil {
			m = hostEntry(w[2], addrs)
		}
	case w[0] == "gethostbyaddr" && len(w) == 5: // ADDRESS LENGTH FAMILY NETWORK
		m, err = nameOf(ctx, r, w[1])
	default:
		err = errors.ErrUnsupported
	}
	if err != nil {
		return message(failed).numbers(0)
	}
	return m
}

var errNoAnswer = errors.New("no answer")

func lookup(ctx context.Context, r Resolver, host string, family int) ([]netip.Addr, error) {
	network := cmp.Or(map[int]string{unix.AF_INET: "ip4", unix.AF_INET6: "ip6"}[family], "ip")
	addrs, err := r.LookupNetIP(ctx, network, host)
	if err == nil && len(addrs) == 0 {
		err = errNoAnswer
	}
	for i, a := range addrs {
		addrs[i] = a.Unmap()
	}
	return addrs, err
}

func familyOf(a netip.Addr) int {
	if a.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// socketAddress returns a struct sockaddr_in or sockaddr_in6.
func socketAddress(a netip.Addr, port int) []byte {
	b := binary.BigEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, uint16(familyOf(a))), uint16(port))
	if a.Is4() {
		return append(append(b, a.AsSlice()...), make([]byte, 8)...)
	}
	return append(append(append(b, 0, 0, 0, 0), a.AsSlice()...), 0, 0, 0, 0)
}

func addressInfo(ctx context.Context, r Resolver, host, service string, flags, family, socketType, protocol int) (message, error) {
	addrs, err := lookup(ctx, r, host, family)
	if err != nil {
		return nil, err
	}
	m, flags := message(found), max(flags, 0)
	for _, kind := range []struct {
		network              string
		socketType, protocol int
	}{{"tcp", unix.SOCK_STREAM, unix.IPPROTO_TCP}, {"udp", unix.SOCK_DGRAM, unix.IPPROTO_UDP}, {"", unix.SOCK_RAW, max(protocol, 0)}} {
		// Raw sockets only for one who asks, and a protocol of its own, such as ICMP, with any type.
		if socketType > 0 && socketType != kind.socketType || socketType <= 0 && (kind.network == "" || protocol > 0 && protocol != kind.protocol) {
			continue
		}
		port := 0
		if protocol > 0 {
			kind.protocol = protocol
		}
		if service != absent {
			if port, err = r.LookupPort(ctx, kind.network, service); err != nil {
				continue
			}
		}
		for _, a := range addrs {
			first := len(m) == len(found)
			if m = m.numbers(1, flags, familyOf(a), kind.socketType, kind.protocol).bytes(socketAddress(a, port)); first && flags&canonicalName != 0 {
				m = m.name(host)
			} else {
				m = m.bytes(nil)
			}
		}
	}
	if len(m) == len(found) {
		return nil, errNoAnswer
	}
	return m.numbers(0), nil
}

// hostEntry has a name, no aliases, and addresses of one family, each padded to 16 bytes.
func hostEntry(name string, addrs []netip.Addr) message {
	m := message(found).name(name).bytes(nil).numbers(familyOf(addrs[0]), addrs[0].BitLen()/8)
	for _, a := range addrs {
		m = m.bytes(append(a.AsSlice(), make([]byte, 16-a.BitLen()/8)...))
	}
	return m.bytes(nil)
}

func nameOf(ctx context.Context, r Resolver, text string) (message, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return nil, err
	}
	names, err := r.LookupAddr(ctx, text)
	if len(names) == 0 {
		return nil, errors.Join(errNoAnswer, err)
	}
	return hostEntry(strings.TrimSuffix(names[0], "."), []netip.Addr{addr}), nil
}
