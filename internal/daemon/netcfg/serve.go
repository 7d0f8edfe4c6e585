package netcfg

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/tree"
)

// firstPort gets a lease if nothing is configured.
const firstPort = "eth0"

// Serve keeps every configured interface until SIGTERM or SIGINT.
func Serve(log *klog.Logger) error {
	conf, problems := netconf.Load(tree.Device())
	lines, err := props.Get(netconf.Property)
	if err != nil {
		log.Warnf("%v", err)
	}
	problems = append(problems, conf.AddProperty(lines)...)
	log.Problems(problems)
	// A faulty line may have been meant for this port, and a lease is no stand-in for it.
	forwarded, _ := props.Get("ro.boot.netcfg")
	if problems == nil && !conf.Has(firstPort) && (len(conf) == 0 || forwarded == "dhcp") {
		conf = append(conf, netconf.Interface{Name: firstPort, DHCP: true})
	}
	return keepAll(log, conf)
}

func keepAll(log *klog.Logger, conf netconf.Config) error {
	signal.Ignore(syscall.SIGUSR1) // until a port asks for it
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	if err := mayComeUp(); err != nil {
		log.Error(err)
		// A policy update can mend that. An error ends the changes, and setUp then refuses.
		if changes := props.Watch(ctx); mayComeUp() != nil {
			for _, err := range changes {
				if err != nil || mayComeUp() == nil {
					break
				}
			}
		}
	}
	if err := Tidy(log); err != nil {
		log.Warnf("%v", err)
	}
	ports, ctx := errgroup.WithContext(ctx)
	for _, line := range conf {
		if !line.Off {
			ports.Go(func() error { return newPort(log, line).keep(ctx) })
		}
	}
	<-ctx.Done()
	return ports.Wait()
}

// mayComeUp refuses while packets lack the labels that the policy counts on.
func mayComeUp() error {
	state, err := props.Get(packetcontexts.StateProperty)
	if state == packetcontexts.Failed {
		return packetcontexts.ErrNetworkDown
	}
	return err
}

func setUp(link netlink.Link) error {
	if err := mayComeUp(); err != nil {
		return err
	}
	return netlink.LinkSetUp(link)
}

// Tidy takes away the leases of clients that were killed before they could.
func Tidy(log *klog.Logger) error {
	defer lockShared(log)()
	all, err := props.List()
	values := valuesOf(all)
	for _, name := range interfacesWith(all, "dhcp", "pid") {
		key := "dhcp." + name + "."
		if pid, bad := strconv.Atoi(values[key+"pid"]); bad != nil || pid <= 0 || syscall.Kill(pid, 0) == nil {
			continue
		}
		ip, _ := netip.ParseAddr(values[key+"ipaddress"])
		length, _ := net.IPMask(net.ParseIP(values[key+"mask"]).To4()).Size()
		if link, absent := netlink.LinkByName(name); absent == nil && ip.Is4() {
			// The routes go with the address.
			if failed := netlink.AddrDel(link, kernelAddress(netip.PrefixFrom(ip, length))); !errors.Is(failed, syscall.EADDRNOTAVAIL) && failed != nil {
				err = errors.Join(err, fmt.Errorf("%s: remove %v: %w", name, ip, failed))
			}
		}
		publish(log, name, settings{}, released, 0)
	}
	return err
}
