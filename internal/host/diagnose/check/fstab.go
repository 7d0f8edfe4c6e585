package check

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/pkg/fstab"
)

func (c *checker) checkFstabs() {
	dirs := []string{"/", "/first_stage_ramdisk"}
	for _, part := range partitions {
		dirs = append(dirs, part+"/etc")
	}
	names := append(c.list(func(name string) bool { return kindOf(name) == fstabFile }, dirs...), c.fstabs...)
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		c.checkFstab(c.root.Path(name))
	}
}

// checkFstabNamed looks for the file that a command of the mount_all family reads.
func (c *checker) checkFstabNamed(cmd command) {
	report := c.Warnf
	if c.root.Exists("/system/bin/init") && !cmd.unread {
		report = c.Errorf
	}
	if len(cmd.Args) > 1 && !strings.HasPrefix(cmd.Args[1], "--") {
		name, known := c.expand(cmd.Args[1])
		if name = path.Join("/", name); known && c.root.Exists(name) {
			c.fstabs = append(c.fstabs, name)
		} else if known && partitionOf(name) != "" {
			report(cmd.Pos, "fstab", "%s does not exist: add it, or correct the path", name)
		}
		return
	}
	hardware := c.property("ro.hardware")
	if hardware != "" && fstab.Find(c.root, c.property("ro.boot.fstab_suffix"), hardware, c.property("ro.boot.hardware.platform")) == "" {
		c.Warnf(cmd.Pos, "fstab", "there is no default fstab, unless the device tree has one: add /vendor/etc/fstab.%s", hardware)
	}
}

var mountPointFirst = regexp.MustCompile(`(?m)^/\S+\s+\w+\s+/dev/`)

func (c *checker) checkFstab(file string) {
	text := c.read(file)
	if strings.HasPrefix(path.Base(file), "recovery") && mountPointFirst.MatchString(text) {
		c.note("not checked: %s, which has the columns of an old recovery's", file)
		return
	}
	entries, problems := fstab.Parse(file, text)
	c.add(problems)
	for _, e := range entries {
		if e.Mountable() {
			c.checkEntry(e)
			c.checkMountLabel(e)
		}
	}
	volumes := fstab.Volumes(entries)
	for i, v := range volumes {
		for _, earlier := range volumes[:i] {
			e, first := v[0], earlier[0]
			switch {
			case e.Type == "overlay" || e.MountPoint == "/":
			case first.MountPoint == e.MountPoint:
				c.Errorf(e.Pos, "fstab", "%s is already mounted by line %d: remove one, or put them next to each other if they are alternatives", e.MountPoint, first.Pos.Line)
			case strings.HasPrefix(first.MountPoint, e.MountPoint+"/") && phase(first) <= phase(e):
				c.Errorf(e.Pos, "fstab", "%s is mounted after %s at line %d, and hides it: mount it first", e.MountPoint, first.MountPoint, first.Pos.Line)
			}
		}
	}
}

func phase(e fstab.Entry) int {
	switch {
	case e.FirstStage:
		return 0
	case e.Late:
		return 2
	}
	return 1
}

func (c *checker) checkEntry(e fstab.Entry) {
	for _, option := range e.Options {
		if slices.Contains([]string{"wait", "formattable", "first_stage_mount", "latemount", "slotselect", "logical", "verify", "avb"}, option) {
			c.Errorf(e.Pos, "fstab", "%s is a flag, and the kernel refuses it as a mount option: move it to the fifth column", option)
		}
	}
	onDisk := slices.Contains([]string{"ext2", "ext3", "ext4", "f2fs", "erofs", "squashfs", "vfat", "exfat"}, e.Type)
	if onDisk && !e.Logical && !e.FirstStage && !strings.HasPrefix(e.Device, "/") && !strings.Contains(e.Device, "=") {
		c.Errorf(e.Pos, "fstab", "the device %s is not a path: write /dev/block/by-name/%[1]s", e.Device)
	}
	if e.FirstStage && e.Late {
		c.Warnf(e.Pos, "fstab", "latemount has no effect beside first_stage_mount: remove one")
	}
	if e.AVB || e.AVBKeys != "" {
		// A phone's boot loader vouches for its vbmeta, and keys may be in a ramdisk that is not at hand.
		if e.Verification = ""; e.AVBKeys == "" && !c.alone && !c.isFirmware() && c.root.Exists("/system/bin/init") && !c.root.Exists(update.KeyFile) {
			c.Warnf(e.Pos, "unsupported", "avb needs a key: without --avb-key a debug image mounts %s unverified, and a release image refuses to", e.MountPoint)
		}
	}
	if demand := cmp.Or(e.Verification, e.Encryption); demand != "" {
		c.Warnf(e.Pos, "unsupported", "%s is unsupported: a debug image mounts %s without it, and a release image refuses to", demand, e.MountPoint)
	}
	// A folder cannot be made on a read-only partition. Unpacked firmware has lost its empty ones.
	if !c.alone && !c.isFirmware() && c.root.Exists("/system/bin/init") && !c.root.Exists(e.MountPoint) && partitionOf(path.Dir(c.root.Resolve(e.MountPoint))) != "" {
		c.Warnf(e.Pos, "fstab", "the mount point %s does not exist: add the folder to the image", e.MountPoint)
	}
}

func (c *checker) checkMountLabel(e fstab.Entry) {
	labelled := false
	for _, option := range e.Options {
		if key, context, _ := strings.Cut(option, "="); slices.Contains([]string{"context", "fscontext", "defcontext", "rootcontext"}, key) {
			c.defined(e.Pos, strings.Trim(context, `"`))
			labelled = labelled || key == "context"
		}
	}
	if c.policy != nil && !labelled && e.Type != "auto" && e.Type != "none" && c.policy.Labelling(e.Type) == binpolicy.NoLabelling {
		c.Warnf(e.Pos, "fstab", "the policy labels no file system of type %s, so its files would be unlabeled: correct the type, mount it with context=, or add fs_use or genfscon", e.Type)
	}
}
