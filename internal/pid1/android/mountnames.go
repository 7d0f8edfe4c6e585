package android

import (
	"os"
	"path"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/mountinfo"
)

// PublishMounts keeps dev.mnt.{blk,dev,rootdisk}.DIR, by which rc files find a mount's folders in /sys.
func (s *System) PublishMounts() {
	s.mountsMu.Lock()
	defer s.mountsMu.Unlock()
	table, err := mountinfo.Read()
	if err != nil {
		s.Log.Check("list the mounts", err)
		return
	}
	now := map[string]string{}
	for _, m := range table {
		if !strings.HasPrefix(m.Source, "/dev/") || strings.HasPrefix(m.Dir, "/apex/") || strings.ContainsAny(m.Dir, ". \t\n\\") {
			continue
		}
		if m.Dir == "/data" && s.Profile.Has(release.DataTypeProperty) {
			s.setOnce("ro.fstype.data", m.Type)
		}
		suffix := strings.ReplaceAll(m.Dir, "/", ".")
		if suffix == "." {
			suffix = ".root"
		}
		if s.Profile.Own() || strings.HasPrefix(m.Source, "/dev/block/") {
			for kind, value := range blockNames("/sys", m.Device, s.Profile) {
				now["dev.mnt."+kind+suffix] = value
			}
		}
	}
	for name := range s.mounts {
		if now[name] == "" {
			s.set(name, "")
		}
	}
	for name, value := range now {
		if s.mounts[name] != value {
			s.set(name, value)
		}
	}
	s.mounts = now
}

// FollowMounts calls PublishMounts whenever another program, such as vold, changes the mounts.
func (s *System) FollowMounts() {
	table, err := os.Open("/proc/self/mountinfo")
	var conn syscall.RawConn
	if err == nil {
		defer table.Close()
		conn, err = table.SyscallConn()
	}
	if err == nil {
		// Each change wakes those who poll the file.
		err = conn.Read(func(uintptr) bool { s.PublishMounts(); return false })
	}
	s.Log.Check("follow the mounts", err)
}

// blockNames returns the properties that a release has for a mounted device, by the word after dev.mnt.
func blockNames(sys, numbers string, p release.Profile) map[string]string {
	link, err := os.Readlink(sys + "/dev/block/" + numbers)
	device := path.Base(link)
	if err != nil || !p.Has(release.MountProperties) || !p.Own() && strings.HasPrefix(device, "loop") {
		return nil
	}
	if !p.Has(release.PartitionProperties) {
		// It names a folder of /sys/block. Of partitions, only those of SCSI disks get one.
		if disk := diskOf(link); disk == device || strings.HasPrefix(device, "sd") {
			return map[string]string{"blk": disk}
		}
		return nil
	}
	for dir := sys + "/dev/block/" + numbers; strings.HasPrefix(path.Base(link), "dm-"); {
		below, _ := os.ReadDir(dir + "/slaves")
		if len(below) != 1 {
			break
		}
		dir += "/slaves/" + below[0].Name()
		link, _ = os.Readlink(dir)
	}
	return map[string]string{"dev": device, "blk": path.Base(link), "rootdisk": diskOf(link)}
}

// diskOf takes a link to a block device's folder in /sys.
func diskOf(link string) string {
	if device, disk := path.Base(link), path.Base(path.Dir(link)); strings.HasPrefix(device, disk) {
		return disk
	}
	return path.Base(link)
}
