package qemu

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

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

// reserve gives f a host port if it has none, and keeps the kernel from handing that out until
// release. QEMU listens there only after the boot, and would not say why it cannot.
func (f *Forward) reserve() (release func(), err error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	// With SO_REUSEADDR, a socket that does not listen lets QEMU's have the same port.
	err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: int(f.Host)}))
	bound, nameErr := unix.Getsockname(fd)
	if err := errors.Join(err, nameErr); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	f.Host = uint16(bound.(*unix.SockaddrInet4).Port)
	return sync.OnceFunc(func() { unix.Close(fd) }), nil
}

// reservePorts lasts until Close.
func (m *Machine) reservePorts() error {
	ports := slices.Clone(m.opts.Forward)
	for i, f := range ports {
		release, err := ports[i].reserve()
		if err == nil {
			m.releases = append(m.releases, release)
		}
		if errors.Is(err, unix.EADDRINUSE) || slices.ContainsFunc(ports[:i], func(o Forward) bool { return o.Host == f.Host }) {
			err = errors.New("it is in use on the host, or given twice")
		}
		if err != nil {
			return fmt.Errorf("cannot forward port %d: %w", f.Host, err)
		}
	}
	m.opts.Forward = ports
	return nil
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
