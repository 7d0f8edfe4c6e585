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

var word = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,35}$`)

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
