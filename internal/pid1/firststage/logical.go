package firststage

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/super"
	"github.com/seinit/seinit/internal/linux/devicemapper"
	"github.com/seinit/seinit/pkg/fstab"
)

const byName = "/dev/block/by-name/"

// mapLogical makes a device of each dynamic partition, if a volume needs one. As on
// Android, those that are mounted later get theirs now too.
func (s *stage) mapLogical(volumes []fstab.Volume) error {
	entries := slices.Concat(volumes...)
	i := slices.IndexFunc(entries, func(e fstab.Entry) bool { return e.Logical })
	if i < 0 {
		return nil
	}
	s.drivers.Wait() // the device-mapper is among them
	suffix := s.mounts.SlotSuffix()
	name := s.params.Get("super_partition") // a phone that got them by an update has one for each slot
	if name != "" {
		name += suffix
	}
	name = cmp.Or(s.params.Get("force_super_partition"), name, "super")
	if err := s.mapSuper(name, map[string]int{"_b": 1}[suffix]); err != nil {
		return fmt.Errorf("%s: cannot map the dynamic partitions in %s: %w", entries[i].Pos, byName+name, err)
	}
	return nil
}

func (s *stage) mapSuper(name string, slot int) error {
	holder, err := s.deviceNumbers(byName + name)
	if err != nil {
		return err
	}
	file, err := os.Open(byName + name)
	if err != nil {
		return err
	}
	defer file.Close()
	table, err := super.Read(file, slot)
	if err != nil {
		return err
	}
	if table.Damage != nil {
		s.log.Warnf("%s: %v; using its backup", byName+name, table.Damage)
	}
	holders := []string{holder}
	for _, other := range table.Devices[1:] {
		if holder, err = s.deviceNumbers(byName + other); err != nil {
			return err
		}
		holders = append(holders, holder)
	}
	for _, p := range table.Partitions {
		if p.Disabled || len(p.Extents) == 0 {
			continue
		}
		if err := devicemapper.Create(p.Name, p.ReadOnly, targets(p, holders)); err != nil && !errors.Is(err, os.ErrExist) {
			return err
		}
	}
	return nil
}

// refuseSnapshots follows the mounts. Until an update's snapshots are merged, the
// partitions' own extents hold a mixture of the old system and the new.
func refuseSnapshots() error {
	const marker = "/metadata/ota/snapshot-boot"
	if exists(marker) {
		return errors.New(marker + " says that an update lies in snapshots, which are unsupported: let Android's own init finish it first")
	}
	return nil
}

func targets(p super.Partition, holders []string) (list []devicemapper.Target) {
	for _, e := range p.Extents {
		t := devicemapper.Target{Sectors: e.Sectors, Type: "zero"}
		if !e.Zero {
			t.Type, t.Parameters = "linear", fmt.Sprint(holders[e.Device], " ", e.Start)
		}
		list = append(list, t)
	}
	return list
}

// deviceNumbers waits for a block device, and returns its "MAJOR:MINOR".
func (s *stage) deviceNumbers(device string) (string, error) {
	if !exists(device) {
		if _, err := s.waitForBlock([]string{device}, deviceWait); err != nil {
			return "", fmt.Errorf("%s did not appear in %v: %w", device, deviceWait, err)
		}
	}
	var st unix.Stat_t
	err := unix.Stat(device, &st)
	return fmt.Sprintf("%d:%d", unix.Major(uint64(st.Rdev)), unix.Minor(uint64(st.Rdev))), err
}
