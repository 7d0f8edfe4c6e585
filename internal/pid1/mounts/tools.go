package mounts

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/fstab"
)

var errNoTool = errors.New("is not in this image")

// run runs one of the file system tools, and logs the end of what it prints if
// its status is not 0.
func (m *Manager) run(tool string, args ...string) (status int, err error) {
	if m.closed.Load() {
		return 0, errors.New("the system is shutting down")
	}
	if !exists(m.toolDir + tool) {
		return 0, fmt.Errorf("%s%s %w", m.toolDir, tool, errNoTool)
	}
	status, output, err := m.cfg.Run(append([]string{m.toolDir + tool}, args...))
	if status != 0 {
		const maxLines = 20
		lines := strings.FieldsFunc(output, func(r rune) bool { return r == '\n' })
		for _, line := range lines[max(0, len(lines)-maxLines):] {
			m.log.Warnf("%s: %s", tool, line)
		}
	}
	return status, err
}

// check repairs a file system, and returns an error if damage remains. A
// checker that cannot run is no evidence of damage: the kernel decides then.
func (m *Manager) check(fsType, device string, force bool) error {
	tool, args := "e2fsck", []string{"-y"}
	switch {
	case fsType == kindF2FS && force:
		tool, args = "fsck.f2fs", []string{"-f"}
	case fsType == kindF2FS:
		tool, args = "fsck.f2fs", []string{"-a"}
	case !isExt(fsType):
		return nil
	case force:
		args = append(args, "-f")
	}
	if force {
		m.log.Infof("%s was not cleanly unmounted, or is damaged: checking all of it", device)
	}
	status, err := m.run(tool, append(args, device)...)
	// The statuses of fsck(8) are bits.
	const corrected, uncorrected, lastBit = 1 | 2, 4, 16
	// e2fsck gives up after restoring a spare superblock that was written while
	// the file system was mounted, as growing does. It leaves that marked clean.
	if err == nil && status&uncorrected != 0 && isExt(fsType) {
		m.log.Warnf("%s left errors on %s: checking it once more", tool, device)
		if status, err = m.run(tool, "-y", "-f", device); err != nil || status&^corrected != 0 {
			status, err = uncorrected, nil
		} else {
			status = corrected
		}
	}
	switch {
	case err != nil:
		m.log.Warnf("%s is not checked: %v", device, err)
	case status == 0:
	case status&^corrected == 0:
		m.log.Warnf("%s repaired %s", tool, device)
	case status&uncorrected != 0 && status < lastBit:
		return fmt.Errorf("%s is corrupt, and %s cannot repair it", device, tool)
	default:
		m.log.Warnf("%s is not checked: %s ended with status %d", device, tool, status)
	}
	return nil
}

// usable returns how many bytes of a device the flag "length" leaves to the file system.
func usable(e fstab.Entry, size int64) int64 {
	if e.Length > 0 {
		return min(e.Length, size)
	}
	return size + e.Length
}

// format makes a file system on a device, which it finds blank for itself.
func (m *Manager) format(e fstab.Entry) error {
	if m.cfg.SetProperty == nil {
		// With no policy loaded, the new root folder would get no label.
		return fmt.Errorf("%s %w; mount_all will format it", e.Device, errBlank)
	}
	c, err := inspectEntry(e, e.Device)
	if err != nil {
		return err
	}
	if !c.blank {
		return fmt.Errorf("%s is no longer blank", e.Device)
	}
	tool, args := formatCommand(e, c.size)
	m.log.Warnf("%s is blank: formatting it as %s for %s", e.Device, e.Type, e.MountPoint)
	if isExt(e.Type) && !c.marked {
		err = m.mark(e, c.size, markBegun) // mountDevice withdraws it
	}
	if err == nil {
		err = m.succeed(tool, args...)
	}
	if err != nil {
		return fmt.Errorf("cannot format %s: %w", e.Device, err)
	}
	return nil
}

// succeed is run for a tool that must end with status 0.
func (m *Manager) succeed(tool string, args ...string) error {
	status, err := m.run(tool, args...)
	if err == nil && status != 0 {
		err = fmt.Errorf("%s ended with status %d", tool, status)
	}
	return err
}

func formatCommand(e fstab.Entry, size int64) (tool string, args []string) {
	const blockSize = formatBlock
	number := func(n int64) string { return strconv.FormatInt(n, 10) }
	if e.Type == kindF2FS {
		return "make_f2fs", []string{"-g", "android", e.Device, number(usable(e, size) / blockSize * (blockSize / 512))}
	}
	args = []string{"-q", "-t", e.Type, "-b", number(blockSize), "-L", path.Base(e.MountPoint)}
	for _, f := range []struct {
		name   string
		wanted bool
	}{{"quota", e.Quota}, {"metadata_csum", e.MetadataCsum}, {"verity", e.FSVerity}, {"encrypt", e.EncryptionModes != "" && e.Encryption == ""}} {
		if f.wanted {
			args = append(args, "-O", f.name)
		}
	}
	if e.EraseBlock > 0 && e.LogicalBlock > 0 {
		args = append(args, "-E", "stride="+number(e.LogicalBlock/blockSize)+",stripe_width="+number(e.EraseBlock/blockSize))
	}
	return "mke2fs", append(args, e.Device, number(markAt(e, size)/blockSize))
}

// tune brings an existing ext4 in line with the flags quota, fsverity and reservedsize.
func (m *Manager) tune(e fstab.Entry, device string, c contents) {
	args := m.tuneArgs(e, c)
	if args == nil {
		return
	}
	if err := m.succeed("tune2fs", append(args, device)...); err != nil {
		m.log.Warnf("%s: the flags quota, fsverity and reservedsize are not applied: %v", e.Pos, err)
	}
}

// dropQuota undoes the flag quota, with which a kernel that has no quota format
// refuses the whole file system. Nothing but trying tells whether it has one.
func (m *Manager) dropQuota(e fstab.Entry, device string) bool {
	m.log.Warnf("%s: flag \"quota\" needs the kernel's quota_v2: using %s without quotas", e.Pos, e.MountPoint)
	return m.succeed("tune2fs", "-O", "^quota,^project", device) == nil
}

func (m *Manager) tuneArgs(e fstab.Entry, c contents) (args []string) {
	if c.blocks == 0 {
		return nil
	}
	var features []string
	switch {
	case e.Quota && !c.quota && m.projectQuota():
		features, args = []string{"quota"}, []string{"-Q", "usrquota,grpquota,prjquota"}
	case e.Quota && !c.quota:
		features = []string{"quota"}
	case !e.Quota && c.quota:
		features = []string{"^quota"}
	}
	if e.FSVerity && !c.verity {
		features = append(features, "verity")
	}
	if features != nil {
		args = append(args, "-O", strings.Join(features, ","))
	}
	// Android reserves at most 2%, for the group reserved_disk.
	if blocks := min(e.ReservedSize/c.blockSize, c.blocks/50); e.ReservedSize > 0 && blocks != c.reservedBlocks {
		args = append(args, "-r", strconv.FormatInt(blocks, 10), "-g", "1065")
	}
	return args
}

// projectQuota reports whether quotas are also kept by project, as vold has wanted since Android 11.
func (m *Manager) projectQuota() bool {
	return m.cfg.Profile.Has(release.ProjectQuota) || m.cfg.Profile.Has(release.ProjectQuotaIfAsked) && boolean.True(m.property("external_storage.projid.enabled"))
}
