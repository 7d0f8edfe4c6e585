package devices

import (
	"path"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/linux/uevent"
)

const (
	byName    = "/dev/block/by-name/"
	zonedName = "zoned_device"
)

// A controller is a device that disks hang on. Their links are in /dev/block/KIND/NAME.
type controller struct{ kind, name string }

func (p *Planner) blockLinks(e uevent.Event) []Link {
	var names []string
	if strings.HasPrefix(e.Path, "/devices/virtual/block/dm-") {
		if name, _ := p.Sys.Attribute(e.Path, "dm/name"); name != "" {
			names = append(names, "/dev/block/mapper/"+fileName(name))
		}
		if uuid, _ := p.Sys.Attribute(e.Path, "dm/uuid"); uuid != "" {
			names = append(names, "/dev/block/mapper/by-uuid/"+fileName(uuid))
		}
		return linksTo(e, names)
	}

	host, card := p.controllers(e.Path)
	partition := partitionName(e.PartitionName)
	var controllers []controller
	if host.kind != "" {
		controllers = append(controllers, host)
	}
	if card.kind != "" && p.Boot.uuid != "" {
		controllers = append(controllers, card)
	}
	for _, c := range controllers {
		if partition != "" {
			names = append(names, "/dev/block/"+c.kind+"/"+c.name+"/by-name/"+partition)
		}
		if p.Config.Legacy && e.Partition > 0 {
			names = append(names, "/dev/block/"+c.kind+"/"+c.name+"/by-num/p"+strconv.Itoa(e.Partition))
		}
	}
	if p.Boot.holds(e.Path, host) {
		if partition != "" {
			names = append(names, byName+partition)
		} else {
			names = append(names, byName+e.Name())
			if mapped := p.Boot.partitionMap[e.Name()]; mapped != "" {
				names = append(names, byName+partitionName(mapped))
			}
		}
	} else if p.Removable && p.Boot.Given() && !p.Boot.searching() && p.removable(e) {
		names = append(names, "/dev/block/removable/"+e.Name())
	}
	for _, c := range controllers {
		names = append(names, "/dev/block/"+c.kind+"/"+c.name+"/"+e.Name())
	}
	links := linksTo(e, names)
	if e.Partition == 0 && host.kind != "" {
		if model, err := p.Sys.Attribute(e.Path, "queue/zoned"); err == nil && model != "none" {
			links = append(links, Link{byName + zonedName, "/dev/block/" + e.Name()},
				Link{"/dev/sys/block/by-name/" + zonedName, "/sys/class/block/" + e.Name()})
		}
	}
	return links
}

// removable reports whether a block device is on USB, on an SD card, or on a medium that its driver calls removable.
func (p *Planner) removable(e uevent.Event) bool {
	disk := e.Path
	if e.Partition > 0 {
		disk = path.Dir(disk)
	}
	if strings.HasPrefix(disk, "/devices/virtual/") {
		return false
	}
	flag, _ := p.Sys.Attribute(disk, "removable")
	card, _ := p.Sys.Attribute(medium(e), "type")
	return flag == "1" || card == "SD" || p.onUSB(disk)
}

func (p *Planner) onUSB(dir string) bool {
	return strings.Contains(dir, "/usb") && (p.Sys.Link(dir, "subsystem") == "/bus/usb" || p.onUSB(path.Dir(dir)))
}

func linksTo(e uevent.Event, names []string) []Link {
	links := make([]Link, len(names))
	for i, name := range names {
		links[i] = Link{name, "/dev/block/" + e.Name()}
	}
	return links
}

// controllers returns the nearest platform, PCI or Xen device above a block
// device, and the MMC card, NVMe controller or SCSI unit between the two.
func (p *Planner) controllers(devPath string) (host, card controller) {
	if strings.HasPrefix(devPath, "/devices/virtual/") {
		return host, card
	}
	for dir := path.Dir(devPath); strings.HasPrefix(dir, "/devices/"); dir = path.Dir(dir) {
		name := strings.TrimPrefix(strings.TrimPrefix(dir, "/devices/"), "platform/")
		switch subsystem := p.Sys.Link(dir, "subsystem"); subsystem {
		case "/bus/platform", "/bus/amba":
			return controller{"platform", name}, card
		case "/bus/mmc", "/bus/scsi", "/class/nvme":
			if card.kind == "" {
				card = controller{path.Base(subsystem), name}
			}
		}
	}
	elems := strings.Split(strings.TrimPrefix(devPath, "/devices/"), "/")
	if id, ok := strings.CutPrefix(elems[0], "vbd-"); ok && len(elems) > 1 && uevent.IsLocal(id) {
		host = controller{"vbd", id}
	} else if strings.HasPrefix(elems[0], "pci") && len(elems) > 2 {
		host = controller{"pci", elems[0] + "/" + elems[1]}
	}
	return host, card
}

// partitionName replaces the bytes that Android does not allow in a by-name link.
func partitionName(text string) string {
	name := []byte(text)
	for i, b := range name {
		if letter := b | 0x20; (letter < 'a' || letter > 'z') && (b < '0' || b > '9') && b != '-' && b != '.' {
			name[i] = '_'
		}
	}
	return fileName(string(name))
}
