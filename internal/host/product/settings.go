package product

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
)

// Apply writes the settings into the device's files, after the overlays. It returns those that are properties, as NAME=VALUE.
func (d *Description) Apply(root fstree.Tree) (properties []string, err error) {
	if name := d.Name(); name != "" {
		properties = append(properties, bundle.ProductProperty+"="+name)
	}
	if u := d.Product.Updates; u.URL != "" && d.AB {
		properties = append(properties, update.URLProperty+"="+u.URL, update.IntervalProperty+"="+u.Interval)
	}
	if d.Machine.Network != "" && root[netconf.BoardFile] == nil {
		err = root.Put(netconf.BoardFile, fstree.File(0o644, []byte(d.Machine.Network+"\n")))
	}
	var network netconf.Config
	shipped := root.Without(d.Remove...)
	for _, name := range netconf.Files() {
		text, readErr := shipped.Text(name)
		err = errors.Join(err, readErr, network.Add(shipped.Origin(name), text).Err())
	}
	if len(network) > 0 {
		properties = append(properties, netconf.ConfiguredProperty+"=1")
	}
	return properties, cmp.Or(err, d.addADBKeys(root))
}

// addADBKeys adds to those that an overlay or an Android tree has brought.
func (d *Description) addADBKeys(root fstree.Tree) error {
	if len(d.ADBKeys) == 0 {
		return nil
	}
	brought, err := root.Text(adb.KeysFile)
	if err != nil {
		return err
	}
	var lines []string
	for _, line := range source.Lines(adb.KeysFile, brought) {
		lines = append(lines, line)
	}
	for _, file := range d.ADBKeys {
		text, err := source.ReadFile(file)
		keys, faults := adb.ParseKeys(file, text)
		if err := cmp.Or(err, faults); err != nil {
			return fmt.Errorf("--adb-key: %w", err)
		}
		for _, key := range keys {
			if !slices.Contains(lines, key.String()) {
				lines = append(lines, key.String())
			}
		}
	}
	root[adb.KeysFile] = fstree.File(0o644, []byte(strings.Join(lines, "\n")+"\n"))
	return nil
}
