package board

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/host/image/part"
)

const maxPartitionMiB = 1 << 24

var (
	word       = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,35}$`)
	treeName   = regexp.MustCompile(`^([\w-]+/)*[\w.,+-]+$`)
	diskName   = regexp.MustCompile(`^[a-z]+ \d+$`)
	qemuNumber = regexp.MustCompile(`^(\d+\.\d+)?$`)
)

// errorf blames the newest file that has the given key or string.
func (l *loader) errorf(about, format string, args ...any) error {
	for _, f := range slices.Backward(l.files) {
		if f.Pos(about).Line > 0 {
			return f.Errorf(about, format, args...)
		}
	}
	return l.files[len(l.files)-1].Errorf(about, format, args...)
}

func (l *loader) validate() error {
	b := l.board
	switch {
	case b.Arch != "arm64" && b.Arch != "arm":
		return l.errorf("arch", `arch is %q; want "arm64" or "arm"`, b.Arch)
	case !word.MatchString(b.Hardware):
		return l.errorf("hardware", "hardware is %q; want a short word", b.Hardware)
	case !word.MatchString(b.Console):
		return l.errorf("console", `console is %q; want a name such as "ttyS0", without /dev/`, b.Console)
	case b.Baud <= 0:
		return l.errorf("baud", "baud must be positive")
	case strings.ContainsAny(b.Append, "\r\n"):
		return l.errorf("append", "append must be one line")
	case b.Kernel.Package == "" && b.Kernel.Path == "":
		return l.errorf("kernel", "[kernel] needs a package or a path")
	case !slices.Contains([]string{DiskVirtioMMIO, DiskVirtioPCI, DiskSD}, b.QEMU.Disk):
		return l.errorf("disk", "disk is %q; want %q, %q or %q", b.QEMU.Disk, DiskVirtioMMIO, DiskVirtioPCI, DiskSD)
	case b.QEMU.CPUs < 1 || b.QEMU.MemoryMiB < 1 || b.QEMU.Serial < 0:
		return l.errorf("qemu", "cpus and memory_mib must be positive, and serial not negative")
	case len(b.QEMU.DeviceTreeEdits) > 0 && len(b.Kernel.DeviceTrees) == 0:
		return l.errorf("device_tree_edits", "there are no device_trees to edit")
	case len(b.Kernel.DeviceTreeOverlays) > 0 && len(b.Kernel.DeviceTrees) == 0:
		return l.errorf("device_tree_overlays", "there are no device_trees to apply them to")
	case !qemuNumber.MatchString(b.QEMU.Since):
		return l.errorf("since", `since is %q; want a version such as "8.1"`, b.QEMU.Since)
	case strings.ContainsAny(b.UBoot.Setup+b.UBoot.Watchdog, "\r\n#"):
		return l.errorf("uboot", "U-Boot's commands must be one line, with no comment: put ; between them")
	case len(b.BootFS) > 0 && !b.HasFAT():
		return l.errorf("bootfs", "bootfs needs a partition with fat = true")
	case b.QEMU.Loader != "" && b.QEMU.Loader != FromROM && !slices.ContainsFunc(b.BootFS, func(f FATFile) bool { return f.Base() == b.QEMU.Loader }):
		return l.errorf("loader", "loader is %q; want %q, or the name of a file of bootfs", b.QEMU.Loader, FromROM)
	}
	for _, name := range b.Kernel.DeviceTrees {
		if !treeName.MatchString(name) {
			return l.errorf(name, `device tree %q: want the name that U-Boot gives it, such as "broadcom/bcm2711-rpi-4-b.dtb"`, name)
		}
	}
	for _, name := range b.UBoot.Devices {
		if !diskName.MatchString(name) {
			return l.errorf(name, `device %q: want a kind and a number, such as "mmc 0"`, name)
		}
	}
	if problems := new(netconf.Config).Add("", b.Network); problems != nil {
		return l.errorf("network", "network: %s", problems[0].Message)
	}
	for _, name := range b.Extras {
		if known := part.Asked("extra"); !slices.Contains(known, name) {
			return l.errorf(name, "no extra %q: there are %s", name, strings.Join(known, ", "))
		}
	}
	for _, f := range b.Files() {
		if f.Path == "" {
			return l.errorf(f.Package, "a loader, program or firmware needs a path")
		}
	}
	for _, loader := range b.Loaders {
		if loader.Offset < 1024 || loader.Offset > 1<<30 {
			return l.errorf("offset", "a loader's offset is from 1024, past the partition table's header, to 1 GiB")
		}
	}
	return l.validatePartitions()
}

func (l *loader) validatePartitions() error {
	names, mounts := map[string]bool{}, map[string]bool{}
	for _, p := range l.board.Partitions {
		switch {
		case !word.MatchString(p.Name):
			return l.errorf(p.Name, "partition name %q: want a word of at most 36 characters", p.Name)
		case names[p.Name]:
			return l.errorf(p.Name, "two partitions are named %s", p.Name)
		case p.SizeMiB < 0 || p.SizeMiB > maxPartitionMiB:
			return l.errorf(p.Name, "partition %s: size_mib is out of range", p.Name)
		case p.Mount != "" && p.Boot:
			return l.errorf(p.Name, "partition %s: a boot partition has no mount", p.Name)
		case p.FAT && (p.Name != l.board.Partitions[0].Name || p.Boot || p.Writable || p.Mount != "" || p.SizeMiB < 32 || p.SizeMiB > 512):
			return l.errorf(p.Name, "partition %s: a FAT partition is the first, has a size_mib from 32 to 512, and has no other setting", p.Name)
		case p.Mount == "" && !p.Boot && p.SizeMiB == 0:
			return l.errorf(p.Name, "partition %s is blank, so it needs a size_mib", p.Name)
		case p.Mount != "" && p.Mount != path.Clean("/"+p.Mount):
			return l.errorf(p.Name, "partition %s: mount %q is not a clean absolute path", p.Name, p.Mount)
		case p.Mount != "" && mounts[p.Mount]:
			return l.errorf(p.Name, "two partitions are mounted at %s", p.Mount)
		}
		names[p.Name], mounts[p.Mount] = true, true
	}
	if !mounts["/"] {
		return l.errorf("partitions", `no partition has mount = "/"`)
	}
	return nil
}
