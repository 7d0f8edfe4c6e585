package kernel

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/seinit/seinit/internal/host/image/cache"
)

// A Catalogue says which of a kernel's drivers serves a node of a device tree.
type Catalogue struct {
	// Modules has their names by compatible string. Those for Ethernet PHYs, which are known by asking them, are under anyPHY.
	Modules map[string][]string
	// Builtin has the words of the kernel itself that look like compatible strings. No file lists them.
	Builtin map[string]bool
}

const anyPHY = "mdio:"

// To unpack all of Debian's modules would take a minute. These are the drivers that a board's vital devices may need.
var vital = regexp.MustCompile(`/drivers/(ata|bus|char/hw_random|clk|dma|firmware|gpio|i2c|irqchip|mailbox|mfd|mmc|net/(ethernet|mdio|pcs|phy|usb)|nvmem|pci|phy|pinctrl|` +
	`pmdomain|regulator|reset|soc|spi|thermal|tty|usb/(chipidea|dwc2|dwc3|host|musb|phy)|watchdog)/`)

// vitalModules also has all of a kernel whose modules are not in the folders of its source.
func (k *Kernel) vitalModules() []string {
	sorted := slices.ContainsFunc(slices.Collect(maps.Values(k.modules)), vital.MatchString)
	return slices.DeleteFunc(slices.Sorted(maps.Values(k.modules)), func(path string) bool { return sorted && !vital.MatchString(path) })
}

// catalogueKey changes whenever the Catalogue may.
func (k *Kernel) catalogueKey() string {
	var key strings.Builder
	for _, path := range append(k.vitalModules(), k.Image) {
		if info, err := os.Stat(path); err == nil {
			fmt.Fprintln(&key, path, info.Size(), info.ModTime().UnixNano())
		}
	}
	return cache.Key("1", key.String())
}

var (
	treeAlias  = regexp.MustCompile(`^of:N\*T\*C(.*[^*])$`)
	usbAlias   = regexp.MustCompile(`^usb:v0*([0-9A-F]+)p0*([0-9A-F]+)d`)
	compatible = regexp.MustCompile(`^[a-z0-9-]+,[\w.,+-]+$`)
)

// Catalogue reads the kernel and its modules, which takes some seconds.
func (k *Kernel) Catalogue() (*Catalogue, error) {
	c, paths := &Catalogue{map[string][]string{}, map[string]bool{}}, k.vitalModules()
	aliases := make([][]string, len(paths))
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	group.Go(func() error {
		image, err := os.ReadFile(k.Image)
		for data := range unpacked(image) {
			for word := range bytes.SplitSeq(data, []byte{0}) {
				if bytes.IndexByte(word, ',') > 0 && compatible.Match(word) {
					c.Builtin[string(word)] = true
				}
			}
		}
		return err
	})
	for i, path := range paths {
		group.Go(func() error {
			m, err := readModule(path)
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			aliases[i] = m.info["alias"]
			return nil
		})
	}
	err := group.Wait()
	for i, path := range paths {
		for _, alias := range aliases[i] {
			key, name := anyPHY, canonical(moduleFile(path))
			if m := treeAlias.FindStringSubmatch(alias); m != nil {
				key = m[1]
			} else if m := usbAlias.FindStringSubmatch(alias); m != nil {
				key = strings.ToLower("usb" + m[1] + "," + m[2])
			} else if !strings.HasPrefix(alias, anyPHY) {
				continue
			}
			if !slices.Contains(c.Modules[key], name) {
				c.Modules[key] = append(c.Modules[key], name)
			}
		}
	}
	return c, err
}
