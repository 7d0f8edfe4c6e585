package boot

import (
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
)

// publishMounts keeps dev.mnt.{blk,dev,rootdisk}.DIR, by which rc files find a mount's folders in /sys.
func (s *system) publishMounts() {
	s.mountsMu.Lock()
	defer s.mountsMu.Unlock()
	table, err := os.ReadFile("/proc/self/mounts")
	if err != nil {
		s.check("list the mounts", err)
		return
	}
	now := map[string]string{}
	for line := range strings.Lines(string(table)) {
		f := strings.Fields(line)
		if len(f) < 3 || !strings.HasPrefix(f[0], "/dev/") || strings.HasPrefix(f[1], "/apex/") || strings.ContainsAny(f[1], `\.`) {
			continue
		}
		if f[1] == "/data" && s.release >= release.Android15 {
			s.setOnce("ro.fstype.data", f[2])
		}
		suffix := strings.ReplaceAll(f[1], "/", ".")
		if suffix == "." {
			suffix = ".root"
		}
		if !s.android() || strings.HasPrefix(f[0], "/dev/block/") {
			for kind, value := range blockNames("/sys", deviceOf(f[1]), s.dialect) {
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

// deviceOf returns the numbers of the device that is mounted on dir.
func deviceOf(dir string) string {
	var st unix.Stat_t
	_ = unix.Stat(dir, &st) // no device has the numbers 0:0
	return fmt.Sprintf("%d:%d", unix.Major(uint64(st.Dev)), unix.Minor(uint64(st.Dev)))
}

// blockNames returns the properties that a release has for a mounted device, by the word after dev.mnt.
func blockNames(sys, numbers string, api release.API) map[string]string {
	link, err := os.Readlink(sys + "/dev/block/" + numbers)
	device := path.Base(link)
	if err != nil || api < release.Android10 || api < release.Current && strings.HasPrefix(device, "loop") {
		return nil
	}
	if api < release.Android13 {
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
