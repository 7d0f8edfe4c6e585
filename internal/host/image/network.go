package image

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
)

// addNetwork adds the board's network setting, and the modules that label
// packets. Every image has those, since a policy update can bring the first rules.
func (b *builder) addNetwork(context.Context) error {
	b.root[etcDir+"/resolv.conf"] = fstree.Symlink("/dev/netcfg/resolv.conf")
	if b.board.Network != "" {
		b.root[netconf.BoardFile] = fstree.File(0o644, []byte(b.board.Network+"\n"))
	}
	names := packetcontexts.Modules()
	if slices.Contains(b.board.Extras, "iptables") {
		names = append(names, iptablesModules()...)
	}
	if b.root["/vendor/etc/selinux/vendor_"+packetcontexts.Kind] != nil {
		if missing, certain := b.kernel.Lacks(names[:2]); certain && missing != nil {
			return fmt.Errorf("%s needs drivers that %s has neither built in nor as modules: %s",
				packetcontexts.Kind, b.kernel.Image, strings.Join(missing, ", "))
		}
	}
	return b.putModules(b.root, packetcontexts.ModuleDir, names, false)
}

// startNetwork checks the finished image's netcfg.conf files, and has init start netcfg if they have a line.
func (b *builder) startNetwork(context.Context) error {
	var conf netconf.Config
	var problems source.Problems
	for _, name := range netconf.Files() {
		text, err := b.text(name)
		if err != nil {
			return err
		}
		if slices.Contains(b.Remove, name) {
			continue
		}
		if n := b.root[name]; n != nil {
			name = cmp.Or(n.Origin, name)
		}
		problems = append(problems, conf.Add(name, text)...)
	}
	if err := problems.Err(); err != nil || len(conf) == 0 {
		return err
	}
	return b.defaultProperty("ro.net.configured", "1")
}
