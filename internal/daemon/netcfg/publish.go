package netcfg

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/linux/atomicfile"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/property"
)

const (
	runtimeDir = "/dev/netcfg"
	// resolvConf is where /etc/resolv.conf leads.
	resolvConf = runtimeDir + "/resolv.conf"
	// ntpProperty lists the time servers of all interfaces, the best first.
	ntpProperty = "net.ntp.servers"

	maxNameServers = 3 // resolvers read no more
)

var props property.Client

// lockShared keeps other interfaces, and other netcfg processes, from what all of them write.
func lockShared(log *klog.Logger) (unlock func()) {
	dir, err := os.Open(runtimeDir)
	if err == nil {
		err = unix.Flock(int(dir.Fd()), unix.LOCK_EX)
	}
	if err != nil {
		log.Warnf("cannot lock %s: %v", runtimeDir, err)
	}
	return func() { _ = dir.Close() }
}

// publish sets an interface's properties and what follows from them. The result
// comes last, since it is what others wait for. With no reason, no lease is concerned.
func publish(log *klog.Logger, name string, s settings, why reason, pid int) {
	setAll(log, s.netProperties(name))
	all, err := props.List()
	if err == nil {
		text, ntp := resolver(all)
		err = writeResolvConf(text)
		setAll(log, []property.Property{{Name: ntpProperty, Value: ntp}})
	}
	if err != nil {
		log.Warnf("cannot write resolv.conf: %v", err)
	}
	if why != "" {
		setAll(log, leaseProperties(name, s.lease, why, pid))
	}
}

func setAll(log *klog.Logger, list []property.Property) {
	for _, p := range list {
		if have, err := props.Get(p.Name); err == nil && have == p.Value {
			continue
		}
		if err := props.Set(p.Name, p.Value); err != nil {
			log.Warnf("%v", err)
			return
		}
	}
}

func nth(addrs []netip.Addr, n int) string {
	if n >= len(addrs) || !addrs[n].IsValid() {
		return ""
	}
	return addrs[n].String()
}

// fitted joins those of the words that fit in a property, each once.
func fitted(words []string) string {
	var kept []string
	for _, word := range words {
		if more := append(slices.Clone(kept), word); !slices.Contains(kept, word) && len(strings.Join(more, " ")) <= valid.MaxValue {
			kept = more
		}
	}
	return strings.Join(kept, " ")
}

func positive(n int64) string {
	if n <= 0 {
		return ""
	}
	return strconv.FormatInt(n, 10)
}

func under(prefix string, pairs ...string) (list []property.Property) {
	for pair := range slices.Chunk(pairs, 2) {
		list = append(list, property.Property{Name: prefix + pair[0], Value: pair[1]})
	}
	return list
}

func (s settings) netProperties(name string) []property.Property {
	return under("net."+name+".", "dns1", nth(s.dns, 0), "dns2", nth(s.dns, 1), "dns3", nth(s.dns, 2),
		"search", fitted(s.search), "ntp", fitted(s.ntp), "metric", positive(int64(s.metric)))
}

// leaseProperties has the names that Android's DHCP clients set.
func leaseProperties(name string, l *lease, why reason, pid int) []property.Property {
	result, mask := "failed", ""
	if l != nil {
		result, mask = "ok", net.IP(net.CIDRMask(l.addr.Bits(), 32)).String()
	} else if l = new(lease); why == released {
		result = "released"
	}
	single := []netip.Addr{l.addr.Addr(), l.gateway(), l.server}
	return under("dhcp."+name+".", "dns1", nth(l.dns, 0), "dns2", nth(l.dns, 1), "domain", fitted([]string{l.domain}),
		"ipaddress", nth(single, 0), "mask", mask, "gateway", nth(single, 1), "server", nth(single, 2),
		"leasetime", positive(int64(l.term/time.Second)), "pid", positive(int64(pid)), "reason", string(why), "result", result)
}

// interfacesWith returns the NAMEs for which PREFIX.NAME.KEY has a value.
func interfacesWith(all []property.Property, prefix, key string) (names []string) {
	for _, p := range all {
		rest, hasPrefix := strings.CutPrefix(p.Name, prefix+".")
		if name, hasKey := strings.CutSuffix(rest, "."+key); hasPrefix && hasKey && p.Value != "" {
			names = append(names, name)
		}
	}
	return names
}

func valuesOf(all []property.Property) map[string]string {
	values := map[string]string{}
	for _, p := range all {
		values[p.Name] = p.Value
	}
	return values
}

// resolver returns resolv.conf and the time servers for all interfaces, in the
// order of their metrics. Others may set these properties too, so it checks them anew.
func resolver(all []property.Property) (text, ntp string) {
	values := valuesOf(all)
	metric := func(name string) int {
		n, _ := strconv.Atoi(values["net."+name+".metric"])
		return n
	}
	interfaces := interfacesWith(all, "net", "metric")
	slices.SortStableFunc(interfaces, func(a, b string) int { return cmp.Compare(metric(a), metric(b)) })
	gather := func(valid func(string) bool, keys ...string) (words []string) {
		for _, name := range interfaces {
			for _, key := range keys {
				for word := range strings.FieldsSeq(values["net."+name+"."+key]) {
					if valid(word) && !slices.Contains(words, word) {
						words = append(words, word)
					}
				}
			}
		}
		return words
	}
	isAddress := func(word string) bool {
		a, err := netip.ParseAddr(word)
		return err == nil && (a.Zone() == "" || netconf.IsInterfaceName(a.Zone()))
	}
	servers := gather(isAddress, "dns1", "dns2", "dns3")
	for _, server := range servers[:min(len(servers), maxNameServers)] {
		text += fmt.Sprintln("nameserver", server)
	}
	if search := gather(valid.IsHostName, "search"); len(search) > 0 {
		text += fmt.Sprintln("search", strings.Join(search, " "))
	}
	return text, fitted(gather(func(word string) bool { return isAddress(word) || valid.IsHostName(word) }, "ntp"))
}

func writeResolvConf(text string) error {
	if old, err := os.ReadFile(resolvConf); err == nil && string(old) == text {
		return nil
	}
	return atomicfile.Write(resolvConf, 0o644, []byte(text))
}
