package firewall

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
)

const iptablesDomain = "u:r:iptables:s0"

// unlabelled programs set up rules too: the links to iptables, and the script in an image that lacks iptables.
var unlabelled = []string{"iptables", "ip6tables", "iptables-restore", "ip6tables-restore", "selinux-network.sh"}

func (f *Firewall) watches(def *rc.Service) bool { return f.Own && f.active() && len(def.Args) > 0 }

func (f *Firewall) inIptablesDomain(def *rc.Service) bool {
	if def.Seclabel != "" {
		return def.Seclabel == iptablesDomain
	}
	context, _ := f.Labels().Lookup(def.Args[0], label.File)
	return selinux.Type(context) == "iptables_exec"
}

// Strict has an iptables script end at its first failing command, as otherwise
// only its last would count. It returns any other service as it is.
func (f *Firewall) Strict(def *rc.Service) *rc.Service {
	if !f.watches(def) || !f.inIptablesDomain(def) {
		return def
	}
	text, _ := f.Root.ReadText(def.Args[0]) // a program has none, and the start reports any other fault
	if first, _, _ := strings.Cut(text, "\n"); !strings.HasPrefix(first, "#!") || !strings.HasSuffix(strings.TrimSpace(first), "/bin/sh") {
		return def
	}
	strict := *def
	strict.Args, strict.Seclabel = append([]string{"/system/bin/sh", "-e"}, def.Args...), iptablesDomain
	return &strict
}

// Ended keeps the network down from the failure of an iptables script until it has run well.
// The supervisor calls it under its lock, before the rc command that waits for the script goes on.
func (f *Firewall) Ended(def *rc.Service, ok bool) {
	if !f.watches(def) || !slices.Contains(unlabelled, path.Base(def.Args[0])) && !f.inIptablesDomain(def) {
		return
	}
	command := strings.Join(def.Args, " ")
	if !ok {
		if _, again := f.failed.Swap(command, true); !again {
			f.refuseLinks(fmt.Errorf("%s has failed", command))
			f.Log.Go("dropping all packets", f.dropPackets)
		}
	} else if _, mended := f.failed.LoadAndDelete(command); mended {
		f.Log.Go("letting packets pass", func() {
			f.Log.Error(f.Reload())
		})
	}
}
