package devices

import (
	"os"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/uevent"
)

// Boot says which disks are the boot devices. Only their partitions appear in
// /dev/block/by-name, so that a disk plugged in later cannot pose as the system.
type Boot struct {
	uuid         string // of a partition on the boot disk; it overrides controllers
	disk         string // once that is found, the path below /sys that holds it
	controllers  []string
	partitionMap map[string]string
}

// NewBoot takes androidboot.boot_part_uuid, boot_devices (or boot_device) and partition_map.
func NewBoot(params bootparams.Params) *Boot {
	b := &Boot{uuid: strings.ToLower(params.Get("boot_part_uuid")), partitionMap: map[string]string{}}
	all := slices.Concat(params.DeviceTree, params.Bootconfig, params.Cmdline)
	if list := params.Get("boot_devices"); list != "" {
		b.controllers = []string{list}
	} else {
		for _, p := range all {
			if p.Name == "androidboot.boot_device" {
				b.controllers = append(b.controllers, p.Value)
			}
		}
	}
	for _, p := range slices.Backward(all) {
		if p.Name == "androidboot.partition_map" {
			for pair := range strings.SplitSeq(p.Value, ";") {
				device, name, _ := strings.Cut(pair, ",")
				b.partitionMap[device] = name
			}
		}
	}
	return b
}

// Given reports whether anything says which the boot devices are.
func (b *Boot) Given() bool { return b.uuid != "" || len(b.controllers) > 0 }

// Infer is for a boot loader that names no boot device: it takes the controllers
// in an fstab's paths, such as /dev/block/platform/NAME/by-name/system.
func (b *Boot) Infer(paths []string) {
	if b.Given() {
		return
	}
	for _, p := range paths {
		rest, inBlock := strings.CutPrefix(p, "/dev/block/")
		_, rest, _ = strings.Cut(rest, "/")
		if name, _, ok := strings.Cut(rest, "/by-name/"); ok && inBlock {
			b.controllers = append(b.controllers, name)
		}
	}
}

// Notice takes the boot disk from the first event that has the boot partition's
// UUID, and reports whether this was it.
func (b *Boot) Notice(e uevent.Event) bool {
	if !b.searching() || !strings.EqualFold(e.PartitionUUID, b.uuid) {
		return false
	}
	b.disk = medium(e)
	return true
}

// Inherit takes the boot disk from the links that the first stage left. Most
// kernels do not tell a partition's UUID, and ueventd may not read disks.
func (b *Boot) Inherit(sys uevent.Sysfs) {
	if !b.searching() {
		return
	}
	entries, _ := os.ReadDir(byName) // absent if there was no first stage
	for _, entry := range entries {
		target, err := os.Readlink(byName + entry.Name())
		if err != nil || entry.Name() == zonedName {
			continue
		}
		e := uevent.Event{Path: sys.Link("/class/block", path.Base(target))}
		if e.Path != "" && sys.Describe(&e) == nil {
			b.disk = medium(e)
			return
		}
	}
}

func (b *Boot) searching() bool { return b.uuid != "" && b.disk == "" }

func (b *Boot) holds(devPath string, host controller) bool {
	if b.uuid != "" {
		return b.disk != "" && strings.HasPrefix(devPath+"/", b.disk+"/")
	}
	// A list is not split, since the names of devices may have commas themselves.
	return host.name != "" && slices.ContainsFunc(b.controllers, func(list string) bool {
		return strings.Contains(","+list+",", ","+host.name+",")
	})
}

// medium returns the path of the device that a block device is part of: an eMMC
// with its boot areas, an NVMe controller with its namespaces, or a single disk.
func medium(e uevent.Event) string {
	disk := e.Path
	if e.Partition > 0 {
		disk = path.Dir(disk)
	}
	if strings.HasPrefix(disk, "/devices/virtual/") {
		return disk
	}
	if i := strings.LastIndex(disk, "/block/"); i >= 0 {
		return disk[:i]
	}
	return path.Dir(disk)
}
