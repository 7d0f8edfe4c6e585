package board

import (
	"io/fs"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/rootfs"
)

// knownExtras are the values of the setting extras. Each is a Debian package.
var knownExtras = []string{"ca-certificates", "iptables", "tzdata"}

// loadExtras checks the settings extras and network. An extra that needs policy
// brings an overlay, which comes before the board's own.
func (l *loader) loadExtras() error {
	b := l.board
	if problems := new(netconf.Config).Add("", b.Network); problems != nil {
		return l.errorf("network", "network: %s", problems[0].Message)
	}
	b.Extras = slices.Compact(slices.Sorted(slices.Values(b.Extras)))
	for _, name := range b.Extras {
		if !slices.Contains(knownExtras, name) {
			return l.errorf(name, "no extra %q: there are %s", name, strings.Join(knownExtras, ", "))
		}
		if _, err := fs.Stat(rootfs.FS, "parts/"+name+"/overlay"); err != nil {
			continue
		}
		overlay, err := Overlay{Name: "rootfs", FS: rootfs.FS}.Sub("parts/" + name + "/overlay")
		if err != nil {
			return err
		}
		b.Overlays = slices.Insert(b.Overlays, 0, overlay)
	}
	return nil
}
