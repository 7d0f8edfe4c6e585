package qemu

import (
	"errors"
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/host/image/board"
)

func TestParseForward(t *testing.T) {
	if f, err := ParseForward("8080:80"); err != nil || f != (Forward{8080, 80}) {
		t.Errorf("8080:80 is %v, %v", f, err)
	}
	for _, bad := range []string{"", "80", "80:", ":80", "80:0", "65536:80", "-1:80", "1:2:3", "tcp:80", "1:2,restrict=off"} {
		if f, err := ParseForward(bad); err == nil {
			t.Errorf("%q was taken for %v", bad, f)
		}
	}
}

func TestOnlyOnlineOpensTheNetwork(t *testing.T) {
	virt, sabrelite := board.QEMU{Machine: "virt", NIC: "card"}, board.QEMU{Machine: "sabrelite", NIC: "imx.enet"}
	for want, got := range map[string][]string{
		"-nic none":                                   networkArguments(virt, Options{}),
		"-nic user,id=net,restrict=on":                networkArguments(board.QEMU{}, Options{Net: true}),
		"-nic user,id=net,restrict=on,model=imx.enet": networkArguments(sabrelite, Options{Forward: []Forward{{1, 2}}}),
		"-netdev user,id=net -device card,netdev=net": networkArguments(virt, Options{Online: true}),
	} {
		if strings.Join(got, " ") != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestPortsAreKeptForQEMU(t *testing.T) {
	reserve := func(ports ...Forward) ([]Forward, error) {
		m := &Machine{opts: Options{Forward: ports}}
		t.Cleanup(m.release)
		err := m.reservePorts()
		return m.Forwards(), err
	}
	got, err := reserve(Forward{0, 80}, Forward{0, 81})
	if err != nil || got[0].Host == 0 || got[0].Host == got[1].Host || got[1].Guest != 81 {
		t.Fatalf("got %v, %v", got, err)
	}
	qemu, err := net.Listen("tcp4", got[0].Address())
	check(t, err)
	defer qemu.Close()
	client := net.Dialer{LocalAddr: &net.TCPAddr{Port: int(got[1].Host)}}
	if _, err := client.Dial("tcp4", got[0].Address()); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("a connection from a port that is kept: %v", err)
	}
	for _, ports := range [][]Forward{{got[0]}, {got[1], got[1]}} {
		if _, err := reserve(ports...); err == nil || !strings.Contains(err.Error(), "in use") {
			t.Errorf("%v: %v", ports, err)
		}
	}
}
