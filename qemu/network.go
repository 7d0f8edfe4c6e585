package qemu

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/board"
)

// A Forward leads a TCP port on the host's 127.0.0.1 to one of the guest.
type Forward struct {
	// Host may be 0 for any free port, which [Machine.Forwards] then names.
	Host, Guest uint16
}

// ParseForward reads HOST:GUEST.
func ParseForward(text string) (Forward, error) {
	from, to, _ := strings.Cut(text, ":")
	host, hostErr := strconv.ParseUint(from, 10, 16)
	guest, guestErr := strconv.ParseUint(to, 10, 16)
	if hostErr != nil || guestErr != nil || guest == 0 {
		return Forward{}, errors.New("want HOST:GUEST, two TCP ports such as 8080:80; a HOST of 0 is any free port")
	}
	return Forward{Host: uint16(host), Guest: uint16(guest)}, nil
}

// Address is where the host's programs connect.
func (f Forward) Address() string { return "127.0.0.1:" + strconv.Itoa(int(f.Host)) }

// Forwards returns Options.Forward with every host port chosen. They stay the
// same over reboots.
func (m *Machine) Forwards() []Forward { return slices.Clone(m.opts.Forward) }

// choosePorts finds out that each host port is free, since QEMU would not say
// why it cannot have one, and picks those that are left open.
func choosePorts(wanted []Forward) ([]Forward, error) {
	chosen := slices.Clone(wanted)
	for i, f := range chosen {
		l, err := net.Listen("tcp4", f.Address())
		if errors.Is(err, syscall.EADDRINUSE) {
			return nil, fmt.Errorf("cannot forward port %d: it is in use on the host, or given twice", f.Host)
		} else if err != nil {
			return nil, fmt.Errorf("cannot forward port %d: %w", f.Host, err)
		}
		defer l.Close() //nolint:gocritic // held to the end, so that no two are the same
		chosen[i].Host = uint16(l.Addr().(*net.TCPAddr).Port)
	}
	return chosen, nil
}

// needsAddress reports whether the options are of no use until the guest has an address.
func (o Options) needsAddress() bool { return o.Online || len(o.Forward) > 0 }

// dhcpArgument makes the default image start its DHCP client.
const dhcpArgument = "androidboot.netcfg=dhcp"

// networkArguments adds the board's network card.
func networkArguments(q board.QEMU, opts Options) []string {
	if !opts.Net && !opts.needsAddress() {
		return []string{"-nic", "none"}
	}
	backend := "user,id=net"
	if !opts.Online {
		backend += ",restrict=on"
	}
	switch {
	case q.NIC == "":
		return []string{"-nic", backend}
	case strings.HasPrefix(q.Machine, "virt") || strings.HasPrefix(q.NIC, "virtio-") || strings.HasPrefix(q.NIC, "usb-"):
		return []string{"-netdev", backend, "-device", q.NIC + ",netdev=net"}
	}
	// Any other is part of the board's chip, and cannot be added as a device.
	return []string{"-nic", backend + ",model=" + q.NIC}
}

// forward opens the host's ports.
func (e *emulator) forward(ctx context.Context, ports []Forward) error {
	for _, f := range ports {
		answer, err := e.monitor.human(ctx, fmt.Sprintf("hostfwd_add net tcp:%s-:%d", f.Address(), f.Guest))
		if err == nil && answer != "" {
			err = errors.New(strings.TrimSpace(answer))
		}
		if err != nil {
			return fmt.Errorf("cannot forward port %d: %w", f.Host, err)
		}
	}
	return nil
}
