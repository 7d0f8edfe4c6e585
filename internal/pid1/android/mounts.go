package android

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/pid1/android/apex"
)

// FinishMounts leaves the mounts as Android's programs expect them.
func (s *System) FinishMounts() {
	// It has served to pass the ramdisk's properties, if it was mounted at all.
	_ = unix.Unmount("/second_stage_resources", 0)
	if !s.Profile.Has(release.SharedMounts) {
		return
	}
	staging := []string{apex.Dir}
	if s.Profile.Has(release.LinkerConfig) {
		staging = append(staging, "/linkerconfig")
	}
	if s.Profile.Has(release.BootstrapAPEXDir) {
		staging = append(staging, "/bootstrap-apex")
	}
	for _, dir := range staging {
		if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
			err = unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOEXEC|unix.MS_NOSUID|unix.MS_NODEV, "mode=0755")
			s.Log.Check("mount "+dir, errors.Join(err, s.Relabel(dir)))
		}
	}
	s.Log.Check("share the mounts", unix.Mount("", "/", "", unix.MS_SHARED|unix.MS_REC, ""))
	for _, dir := range []string{apex.Dir, "/linkerconfig"} { // the default namespace must see /bootstrap-apex
		_ = unix.Mount("", dir, "", unix.MS_PRIVATE, "") // fails where there is no such mount
	}
}
