package mounts

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/fstab"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// ErrNoFstab says that there is no default fstab.
var ErrNoFstab = errors.New("no fstab")

// ReadFstab reads an fstab, or with "" the default one: the device tree's
// entries and then the file for this hardware. Devices get their slot suffix.
// Along with an error it returns the entries that are sound.
func (m *Manager) ReadFstab(file string) ([]fstab.Entry, error) {
	var entries []fstab.Entry
	var problems source.Problems
	if file == "" {
		entries, problems = deviceTreeFstab(m.cfg.Params.DeviceTreeDir)
		hardware := m.param("hardware")
		file = fstab.Find(tree.Device(), m.param("fstab_suffix"), hardware, m.param("hardware.platform"))
		if file == "" && entries == nil && problems == nil {
			if hardware == "" {
				return nil, fmt.Errorf("%w: the kernel command line lacks androidboot.hardware, which names it", ErrNoFstab)
			}
			return nil, fmt.Errorf("%w: fstab.%s is not in /odm/etc, /vendor/etc, /system/etc or /", ErrNoFstab, hardware)
		}
	}
	if file != "" {
		text, err := source.ReadFile(file)
		if err != nil {
			return nil, err
		}
		more, moreProblems := fstab.Parse(file, text)
		entries, problems = append(entries, more...), append(problems, moreProblems...)
	}
	for _, p := range problems {
		if p.Severity == source.Warning && m.first(p.Error()) {
			m.log.Problems(source.Problems{p})
		}
	}
	entries = m.WithoutSkipped(tree.Device(), entries)
	for i := range entries {
		m.forgetNewer(&entries[i])
		m.selectSlot(&entries[i])
		if e := &entries[i]; e.Logical && !strings.HasPrefix(e.Device, "/") {
			e.Device = MapperDir + e.Device
		}
	}
	return entries, problems.Err()
}

// forgetNewer drops the flags that the tree's release does not know yet.
func (m *Manager) forgetNewer(e *fstab.Entry) {
	if !m.cfg.Profile.Has(release.ReadAheadFlag) {
		e.ReadAheadKB = -1
	}
	if !m.cfg.Profile.Has(release.FstabOf10) {
		e.FSVerity = false
		e.SlotSelect, e.SlotSelectOther = e.SlotSelect || e.SlotSelectOther, false // it compares only the start of a flag
		e.FirstStage = e.FirstStage && MountPoints()[e.MountPoint]
	}
}

// MapperDir holds a link to each device that the device-mapper makes, by its name.
const MapperDir = "/dev/block/mapper/"

// SlotSuffix returns that of the running slot, or "" if the boot loader names none.
func (m *Manager) SlotSuffix() string {
	suffix := m.param("slot_suffix")
	if slot := m.param("slot"); suffix == "" && slot != "" {
		return "_" + slot
	}
	return suffix
}

// selectSlot appends the slot's suffix and clears the flag. If the boot loader
// names no slot the flag stays, and admit refuses that one entry.
func (m *Manager) selectSlot(e *fstab.Entry) {
	if !e.SlotSelect && !e.SlotSelectOther {
		return
	}
	suffix := m.SlotSuffix()
	if e.SlotSelectOther {
		suffix = map[string]string{"_a": "_b", "_b": "_a"}[suffix]
	}
	if suffix != "" {
		e.Device += suffix
		e.SlotSelect, e.SlotSelectOther = false, false
	}
}

// deviceTreeFstab reads the entries that boards of Android 8 and 9 keep under
// their device tree's Android node. All are for the first stage.
func deviceTreeFstab(android string) (entries []fstab.Entry, problems source.Problems) {
	if android == "" {
		return nil, nil
	}
	read := func(node, name string) string {
		value, _ := os.ReadFile(node + "/" + name)
		return strings.TrimRight(string(value), "\x00")
	}
	enabled := func(node string) bool { return slices.Contains([]string{"", "ok", "okay"}, read(node, "status")) }
	dir := strings.TrimSuffix(android, "/") + "/fstab"
	if read(dir, "compatible") != "android,fstab" || !enabled(dir) {
		return nil, nil
	}
	nodes, err := os.ReadDir(dir)
	if err != nil {
		problems.Unreadable(dir, err)
	}
	for _, d := range nodes {
		node := dir + "/" + d.Name()
		if !d.IsDir() || !enabled(node) {
			continue
		}
		line := strings.Join([]string{
			read(node, "dev"), cmp.Or(read(node, "mnt_point"), "/"+d.Name()), read(node, "type"),
			read(node, "mnt_flags"), read(node, "fsmgr_flags"),
		}, " ")
		parsed, more := fstab.Parse(node, line)
		problems = append(problems, more...)
		for _, e := range parsed {
			e.FirstStage = true
			entries = append(entries, e)
		}
	}
	// A folder must be mounted before those inside it.
	slices.SortStableFunc(entries, func(a, b fstab.Entry) int { return strings.Compare(a.MountPoint, b.MountPoint) })
	return entries, problems
}
