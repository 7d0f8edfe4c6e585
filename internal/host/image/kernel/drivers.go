package kernel

import (
	"encoding/binary"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/dt"
)

// Drivers are the modules that a board's vital devices need.
type Drivers struct {
	// Early are for the disk, the console and the watchdog. Late are for the network, the random generator and the thermal sensors.
	Early, Late []string
	// Lacking describes each device for which the kernel has no driver.
	Lacking []string
}

// A device is a node of a tree.
type device struct {
	*dt.Node
	path   string
	parent *device
}

func (d *device) texts(name string) []string {
	if p, ok := d.LookProperty(name); ok {
		return strings.Split(strings.TrimSuffix(string(p.Value), "\x00"), "\x00")
	}
	return nil
}

func cells(value []byte) (list []uint32) {
	for ; len(value) >= 4; value = value[4:] {
		list = append(list, binary.BigEndian.Uint32(value))
	}
	return list
}

func (d *device) number(name string) uint32 {
	if p, ok := d.LookProperty(name); ok && len(p.Value) == 4 {
		return cells(p.Value)[0]
	}
	return 0
}

// A reference is a kind of property that lists phandles, each followed by as many cells as the node that it names asks for.
type reference struct {
	name  *regexp.Regexp
	cells string
}

var references = []reference{
	{regexp.MustCompile(`^(.*-supply|pinctrl-\d+|interrupt-parent|nvmem-cells|mmc-pwrseq|phy-handle|firmware)$`), ""},
	{regexp.MustCompile(`^(.*-)?gpios?$`), "#gpio-cells"},
	{regexp.MustCompile(`^clocks$`), "#clock-cells"},
	{regexp.MustCompile(`^resets$`), "#reset-cells"},
	{regexp.MustCompile(`^phys$`), "#phy-cells"},
	{regexp.MustCompile(`^dmas$`), "#dma-cells"},
	{regexp.MustCompile(`^mboxes$`), "#mbox-cells"},
	{regexp.MustCompile(`^power-domains$`), "#power-domain-cells"},
	{regexp.MustCompile(`^interrupts-extended$`), "#interrupt-cells"},
	{regexp.MustCompile(`^thermal-sensors$`), "#thermal-sensor-cells"},
}

// roles know the devices by the names that the Devicetree Specification recommends, and some older ones.
var roles = []struct {
	what  string
	name  *regexp.Regexp
	early bool
}{
	{"the watchdog", regexp.MustCompile(`^(watchdog|wdt|wdog)(@|$)`), true}, // first, since the loader may have armed it
	{"the disk", regexp.MustCompile(`^(mmc|sdhci|sdhc|usdhc|sdmmc)(@|$)`), true},
	{"the network", regexp.MustCompile(`^(ethernet|ethernet-phy|ethernet-ports|usbether|mdio)(@|$)`), false},
	{"the random generator", regexp.MustCompile(`^t?rng(@|$)`), false},
	{"the thermal sensor", regexp.MustCompile(`^tempmon|-thermal$`), false},
}

// A search follows devices to all that they depend on.
type search struct {
	*Catalogue
	Drivers
	enabled   []*device
	byPhandle map[uint32]*device
	seen      map[*device]bool
}

// Drivers works out what the devices of a tree need. It cannot see a driver that another driver
// calls for by name, as that of a power management chip does for its regulators.
func (c *Catalogue) Drivers(root *dt.Node) Drivers {
	s := &search{Catalogue: c, byPhandle: map[uint32]*device{}, seen: map[*device]bool{}}
	s.index(&device{Node: root, path: "/"}, true)
	s.follow(s.console(), "the console", &s.Early, true)
	for _, role := range roles {
		modules := map[bool]*[]string{true: &s.Early, false: &s.Late}[role.early]
		for _, d := range s.enabled {
			if role.name.MatchString(d.Name) {
				s.follow(d, role.what, modules, d.Name != "mdio") // which is a part of its parent
				if role.what == "the network" {
					s.Late = append(s.Late, c.Modules[anyPHY]...)
				}
			}
		}
	}
	return s.Drivers
}

func (s *search) index(d *device, enabled bool) {
	if status := d.texts("status"); status != nil && !strings.HasPrefix(status[0], "ok") {
		enabled = false
	}
	if phandle := d.number("phandle"); phandle != 0 {
		s.byPhandle[phandle] = d
	}
	if s.seen[d] = !enabled; enabled {
		s.enabled = append(s.enabled, d)
	}
	for _, child := range d.Children {
		s.index(&device{child, path.Join(d.path, child.Name), d}, enabled)
	}
}

func (s *search) find(path string) *device {
	if i := slices.IndexFunc(s.enabled, func(d *device) bool { return d.path == path }); i >= 0 {
		return s.enabled[i]
	}
	return &device{Node: new(dt.Node)}
}

// console returns the device of stdout-path, which is a path or an alias, perhaps with options.
func (s *search) console() *device {
	name, _, _ := strings.Cut(strings.Join(s.find("/chosen").texts("stdout-path"), ""), ":")
	if alias := s.find("/aliases").texts(name); alias != nil {
		name = alias[0]
	}
	return s.find(name)
}

// follow adds the modules of what d depends on, and then its own. A parent may be a mere container, and need none.
func (s *search) follow(d *device, what string, modules *[]string, needsDriver bool) {
	if s.seen[d] || d.parent == nil {
		return
	}
	s.seen[d] = true
	s.follow(d.parent, what, modules, false)
	for _, p := range d.Properties {
		i := slices.IndexFunc(references, func(r reference) bool { return r.name.MatchString(p.Name) })
		if i < 0 || p.Name == "dmas" && what == "the console" { // which uses none
			continue
		}
		for list := cells(p.Value); len(list) > 0; list = list[1:] {
			if supplier := s.byPhandle[list[0]]; supplier != nil {
				s.follow(supplier, what, modules, true)
				list = list[min(int64(supplier.number(references[i].cells)), int64(len(list)-1)):]
			}
		}
	}
	names := d.texts("compatible")
	served := names == nil || !needsDriver
	for _, name := range names {
		*modules = append(*modules, s.Modules[name]...)
		// A name with no vendor, such as simple-bus, is for a driver that any kernel has.
		served = served || s.Modules[name] != nil || s.Builtin[name] || !strings.Contains(name, ",")
	}
	if !served {
		s.Lacking = append(s.Lacking, fmt.Sprintf("%s (%s), for %s", names[0], d.path, what))
	}
}
