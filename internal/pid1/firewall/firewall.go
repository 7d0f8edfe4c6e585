// Package firewall has packets labelled before any link is up, and keeps the
// network down while the rules that the policy counts on are not in force.
package firewall

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

const secmarkProgram = "/system/bin/secmark"

// Config is what a Firewall needs of the system.
type Config struct {
	Log    *klog.Logger
	Root   tree.Root
	Params bootparams.Params
	// Own says that this is seinit's image. Android's scripts are left to Android.
	Own bool
	// Labels returns nil if no policy is loaded, and then nothing is done.
	Labels      func() *label.Contexts
	Property    func(name string) string
	SetProperty func(name, value string)
	RunTool     func(argv []string) (status int, output string, err error)
}

// A Firewall follows packet_contexts, and watches the iptables scripts. The zero one does nothing.
type Firewall struct {
	Config
	// failed has the command lines of the scripts whose last run has failed.
	failed sync.Map
	// changing is held while secmark runs.
	changing sync.Mutex
}

func (f *Firewall) active() bool { return f.Labels != nil && f.Labels() != nil }

func (f *Firewall) scriptHasFailed() bool {
	for range f.failed.Range {
		return true
	}
	return false
}

// Start puts the image's packet_contexts in force, before any rc command runs.
// If it cannot, ifup and netcfg bring nothing up until an update mends that.
func (f *Firewall) Start() {
	if err := f.Reload(); err != nil {
		f.refuseLinks(err)
		f.dropPackets()
	}
}

// Reload follows packet_contexts. After an error, the rules are as they were.
func (f *Firewall) Reload() error {
	f.changing.Lock()
	defer f.changing.Unlock()
	if !f.active() || f.scriptHasFailed() {
		return nil
	}
	rules, problems := packetcontexts.Load(f.Root)
	err := problems.Err()
	state, next := f.Property(packetcontexts.StateProperty), packetcontexts.Loaded
	if len(rules) == 0 && err == nil {
		if next = packetcontexts.None; state == "" || state == next {
			return nil
		}
	}
	if err == nil {
		err = f.secmark("load")
	}
	if err != nil {
		return fmt.Errorf("cannot label packets: %w", err)
	}
	f.Log.Infof("%d lines of %s are in force", len(rules), packetcontexts.Kind)
	// Each set runs the property's triggers. And a script may have failed meanwhile.
	if next != state && !f.scriptHasFailed() {
		f.SetProperty(packetcontexts.StateProperty, next)
	}
	return nil
}

func (f *Firewall) refuseLinks(cause error) {
	f.Log.Errorf("%v", cause)
	f.Log.Errorf("%v", packetcontexts.ErrNetworkDown)
	f.SetProperty(packetcontexts.StateProperty, packetcontexts.Failed)
}

// dropPackets is for the links that are up already, or that another program brings up.
func (f *Firewall) dropPackets() {
	f.changing.Lock()
	defer f.changing.Unlock()
	if f.Property(packetcontexts.StateProperty) != packetcontexts.Failed && !f.scriptHasFailed() {
		return
	}
	f.Log.Check("drop all packets", f.secmark("block"))
}

// secmark runs the program that speaks to nftables, whose library init does without.
func (f *Firewall) secmark(verb string) (err error) {
	drivers := modules.Open(f.Log, f.Params, packetcontexts.ModuleDir)
	for _, name := range packetcontexts.Modules() {
		// One that the image lacks may be built in. If it is not, the kernel will refuse the rules.
		if failed := drivers.Load(name); !errors.Is(failed, modules.ErrUnknown) {
			err = errors.Join(err, failed)
		}
	}
	if err != nil && verb == "load" {
		return err
	}
	status, output, err := f.RunTool([]string{secmarkProgram, verb})
	if err == nil && status != 0 {
		err = fmt.Errorf("%s: %s", secmarkProgram, strings.TrimSpace(output))
	}
	return err
}
