package dnsproxyd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
)

type zone struct{}

func (zone) LookupNetIP(_ context.Context, network, host string) ([]netip.Addr, error) {
	if host != "a" {
		return nil, errors.New("no such host")
	} else if network == "ip6" {
		return []netip.Addr{netip.MustParseAddr("2001:db8::1")}, nil
	}
	return []netip.Addr{netip.MustParseAddr("::ffff:192.0.2.1")}, nil
}

func (zone) LookupPort(_ context.Context, network, service string) (int, error) {
	if network+"/"+service != "tcp/http" {
		return 0, errors.New("no such service")
	}
	return 80, nil
}

func (zone) LookupAddr(context.Context, string) ([]string, error) { return []string{"a."}, nil }

func TestAnswers(t *testing.T) {
	l, err := net.Listen("unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	go func() { _ = Serve(l, zone{}) }()
	const (
		ok, no, end = "32323200 ", "34303100 00000000", " 00000000"
		entry       = ok + "00000002 6100 00000000 00000002 00000004 00000010 c0000201 000000000000000000000000" + end
	)
	for request, want := range map[string]string{
		"getaddrinfo a http -1 -1 -1 -1 0": ok + "00000001 00000000 00000002 00000001 00000006 00000010 0200 0050 c0000201 0000000000000000 00000000" + end,
		"getaddrinfo a ^ 2 10 2 58 0":      ok + "00000001 00000002 0000000a 00000002 0000003a 0000001c 0a00 0000 00000000 20010db8000000000000000000000001 00000000 00000002 6100" + end,
		"gethostbyname 0 a 2":              entry,
		"gethostbyaddr 192.0.2.1 4 2 0":    entry,
		"getaddrinfo a http 0 0 2 0 0":     no,
		"getaddrinfo b ^ 0 0 1 0 0":        no,
		"getaddrinfo a":                    no,
		"":                                 no,
		strings.Repeat("a", maxRequest):    "",
	} {
		conn, err := net.Dial("unix", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		_, _ = io.WriteString(conn, request+"\x00")
		if got, _ := io.ReadAll(conn); fmt.Sprintf("%x", got) != strings.ReplaceAll(want, " ", "") {
			t.Errorf("%.40q: got %x, want %s", request, got, want)
		}
		conn.Close()
	}
}
