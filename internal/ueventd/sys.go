package ueventd

import (
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/uevent"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/tree"
)

// setUpSys gives a device's files in /sys their labels, owners and modes.
func (d *daemon) setUpSys(e uevent.Event) {
	d.restore(string(d.Sys)+e.Path, true)
	d.setSysAccess(e)
}

func (d *daemon) setSysAccess(e uevent.Event) {
	for _, r := range d.Config.SysRules(e.Path, e.Subsystem) {
		name := string(d.Sys) + e.Path + "/" + r.Attribute
		err := unix.Chown(name, int(r.UID), int(r.GID))
		if err == nil {
			err = unix.Chmod(name, r.Mode)
		}
		// One rule covers many devices, of which not all have the attribute.
		if err != nil && !isGone(err) && !errors.Is(err, unix.ENOTDIR) {
			d.log.Errorf("%s: set the owner and mode of %s: %v", r.Pos, name, err)
		}
	}
}

// restore makes no system call for a path that no rule can reach, which most in /sys are.
func (d *daemon) restore(name string, recursive bool) {
	if d.rulesReach(name) {
		if err := restorecon.Restore(d.labels, name, restorecon.Options{Recursive: recursive}); !isGone(err) {
			d.log.Error(err)
		}
	}
}

func (d *daemon) rulesReach(name string) bool {
	return d.labels != nil && (d.labels.LabelsBelow(name) || len(d.labels.Matches(name, label.Any)) > 0)
}

func (d *daemon) relabelSys() {
	sys := string(d.Sys)
	if !d.Config.ParallelRestorecon {
		d.restore(sys, true)
		return
	}
	// Android relabels only what the list leads to. Here a list that leaves out /sys loses nothing.
	split := append([]string{sys, sys + "/devices"}, d.Config.ParallelDirs...)
	parts := d.splitSys(sys, split)
	each(len(parts), func(i int) { d.restore(parts[i], true) })
}

// splitSys relabels the folders on the way to those in split, and returns what else they hold.
func (d *daemon) splitSys(dir string, split []string) (parts []string) {
	d.restore(dir, false)
	entries, err := os.ReadDir(dir)
	d.log.Error(err)
	for _, entry := range entries {
		name := dir + "/" + entry.Name()
		switch {
		case !entry.IsDir():
			parts = append(parts, name)
		case !d.rulesReach(name) || !onSameFilesystem(dir, name):
		case slices.ContainsFunc(split, func(s string) bool { return isWithin(s, name) }):
			parts = append(parts, d.splitSys(name, split)...)
		default:
			parts = append(parts, name)
		}
	}
	return parts
}

func onSameFilesystem(a, b string) bool {
	var first, second unix.Stat_t
	return unix.Lstat(a, &first) == nil && unix.Lstat(b, &second) == nil && first.Dev == second.Dev
}

// policyStamp changes whenever init publishes the context files of another policy.
func policyStamp() uint64 {
	var st unix.Stat_t
	if unix.Stat(tree.UpdatedContexts, &st) != nil {
		return 0
	}
	return st.Ino
}

// reload follows init to a new policy.
func (d *daemon) reload() {
	if d.labels == nil {
		return
	}
	stamp := policyStamp()
	labels, problems := label.Load(tree.Device())
	d.log.Problems(problems)
	if problems.Err() != nil {
		d.log.Errorf("the new file contexts have errors, so the old ones stay")
		return
	}
	d.labels = labels
	d.maker.SetLabels(labels)
	d.relabelSys()
	d.relabel(stamp)
	d.log.Infof("reloaded the file contexts")
}

// relabel applies the rules of the policy with a stamp to the nodes that exist.
func (d *daemon) relabel(stamp uint64) {
	for _, path := range d.ledger.below("") {
		for _, node := range d.ledger.devices[path].nodes {
			d.log.Error(d.maker.Relabel(node))
		}
	}
	d.ledger.policy = stamp
	d.ledger.rewrite()
}
