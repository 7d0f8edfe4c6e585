// Package netconf reads netcfg.conf, which says how each network interface gets
// its addresses. See docs/network.md.
package netconf

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// Property holds further lines, separated by ";". They come after the files'.
const Property = "persist.net.config"

// ConfiguredProperty is 1 in an image whose files have a line, and starts netcfg.
const ConfiguredProperty = "ro.net.configured"

// BoardFile is the first of Files, and holds a board's network setting.
const BoardFile = "/system/etc/netcfg.conf"

// Files returns the device paths that are read, in order.
func Files() []string { return []string{BoardFile, "/vendor/etc/netcfg.conf", "/odm/etc/netcfg.conf"} }

// The limits.
const (
	MaxInterfaces = 64
	maxWords      = 64
)

// An Interface is one line.
type Interface struct {
	Pos  source.Pos
	Name string
	// Off leaves the interface alone, whatever an earlier file says.
	Off, DHCP bool
	Addresses []netip.Prefix
	// Gateways has at most one address of each IP version.
	Gateways, DNS []netip.Addr
	Search, NTP   []string
	// Metric ranks the default routes, the lowest first. It is 0 if not given.
	Metric int
}

// Config is the lines in force, one for each interface.
type Config []Interface

// Load reads a tree's files.
func Load(root tree.Root) (c Config, problems source.Problems) {
	for _, name := range Files() {
		text, err := root.ReadText(name)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			problems.Unreadable(root.Path(name), err)
		}
		problems = append(problems, c.Add(root.Path(name), text)...)
	}
	return c, problems
}

// Has reports whether a line names the interface.
func (c Config) Has(name string) bool {
	return slices.ContainsFunc(c, func(i Interface) bool { return i.Name == name })
}

// Add reads a file's text. Its lines replace those of earlier files for the
// same interfaces. A faulty line changes nothing.
func (c *Config) Add(name, text string) (problems source.Problems) {
	seen := map[string]int{}
	for pos, line := range source.Lines(name, text) {
		line, _, _ = strings.Cut(line, "#")
		i, err := parseLine(line)
		i.Pos = pos
		others := slices.DeleteFunc(slices.Clone(*c), func(o Interface) bool { return o.Name == i.Name })
		rival := slices.IndexFunc(others, func(o Interface) bool { return o.Metric == i.Metric })
		switch {
		case err != nil:
			problems.Errorf(pos, "syntax", "%v", err)
		case seen[i.Name] > 0:
			problems.Errorf(pos, "duplicate", "line %d is about %s too: give an interface one line", seen[i.Name], i.Name)
		case i.Metric != 0 && rival >= 0:
			problems.Errorf(pos, "duplicate", "%s has the metric %d too, so one default route would replace the other", others[rival].Name, i.Metric)
		case len(others) == MaxInterfaces:
			problems.Errorf(pos, "syntax", "more than the limit of %d interfaces", MaxInterfaces)
			return problems
		default:
			seen[i.Name], *c = pos.Line, append(others, i)
		}
	}
	return problems
}

// AddProperty reads the value of Property.
func (c *Config) AddProperty(value string) source.Problems {
	return c.Add(Property, strings.ReplaceAll(value, ";", "\n"))
}

func parseLine(line string) (i Interface, err error) {
	if err := source.Stray(line); err != nil {
		return i, err
	}
	words := source.AppendFields(nil, line)
	switch {
	case len(words) < 2:
		return i, errors.New(`want an interface and its settings, such as "eth0 dhcp" or "eth0 192.0.2.7/24 gateway 192.0.2.1"`)
	case len(words) > maxWords:
		return i, fmt.Errorf("more than the limit of %d words", maxWords)
	case !IsInterfaceName(words[0]):
		return i, fmt.Errorf("%q is not the name of an interface", words[0])
	}
	i.Name = words[0]
	for rest := words[1:]; len(rest) > 0 && err == nil; rest = rest[1:] {
		switch word := rest[0]; word {
		case "dhcp":
			i.DHCP = true
		case "off":
			if i.Off = true; len(words) > 2 {
				err = errors.New(`"off" stands alone`)
			}
		case "gateway", "dns", "search", "ntp", "metric":
			if rest = rest[1:]; len(rest) == 0 {
				return i, fmt.Errorf("%q needs a value", word)
			}
			err = i.set(word, rest[0])
		default:
			err = i.addAddress(word)
		}
	}
	if err == nil && !i.Off && !i.DHCP && len(i.Addresses) == 0 {
		err = fmt.Errorf(`%s needs "dhcp", "off" or an address such as 192.0.2.7/24`, i.Name)
	}
	return i, err
}

func (i *Interface) addAddress(word string) error {
	prefix, err := netip.ParsePrefix(word)
	if _, bare := netip.ParseAddr(word); bare == nil {
		return fmt.Errorf("%s needs the length of its network, as in %[1]s/24, or gateway, dns or ntp before it", word)
	} else if err != nil {
		return fmt.Errorf("%q is neither an address such as 192.0.2.7/24, nor dhcp, off, gateway, dns, search, ntp or metric", word)
	} else if !IsUnicast(prefix.Addr()) || prefix.Bits() == 0 {
		return fmt.Errorf("an interface cannot have the address %s", word)
	}
	i.Addresses = append(i.Addresses, prefix)
	return nil
}

func (i *Interface) set(key, value string) error {
	addr, err := netip.ParseAddr(value)
	isAddr := err == nil && addr.Zone() == "" && (IsUnicast(addr) || addr.IsLoopback())
	switch {
	case key == "metric":
		n, err := strconv.ParseUint(value, 10, 31)
		if i.Metric = int(n); err != nil || n == 0 {
			return fmt.Errorf("metric %q is not a whole number from 1 up", value)
		}
	case key == "search" && valid.IsHostName(value):
		i.Search = append(i.Search, value)
	case key == "ntp" && (isAddr || valid.IsHostName(value)):
		i.NTP = append(i.NTP, value)
	case key == "search", key == "ntp":
		return fmt.Errorf("%s %q is not a host name", key, value)
	case !isAddr:
		return fmt.Errorf("%s %q is not the IP address of a host", key, value)
	case key == "dns":
		i.DNS = append(i.DNS, addr)
	case slices.ContainsFunc(i.Gateways, func(g netip.Addr) bool { return g.Is4() == addr.Is4() }):
		return fmt.Errorf("gateway %s is the second for its IP version", value)
	default:
		i.Gateways = append(i.Gateways, addr)
	}
	return nil
}

// IsUnicast reports whether an address can be that of one host on a link.
func IsUnicast(a netip.Addr) bool {
	return !a.Is4In6() && (a.IsGlobalUnicast() || a.IsLinkLocalUnicast())
}

// IsInterfaceName reports whether name fits the kernel, and can be part of a property's name.
func IsInterfaceName(name string) bool { return len(name) <= 15 && valid.IsHostName(name) }
