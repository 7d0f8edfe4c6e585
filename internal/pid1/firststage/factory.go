package firststage

import (
	"errors"
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/pid1/mounts"
	"github.com/seinit/seinit/internal/ueventd/devices"
	"github.com/seinit/seinit/pkg/fstab"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const factoryDevice = byName + factory.Partition

// mountFactory mounts the unit's own files, if it was flashed with any, and the fstab has no other use for the names.
func (s *stage) mountFactory(entries []fstab.Entry) error {
	if !exists(factory.Dir) || !release.Detect(tree.Device()).Own() || slices.ContainsFunc(entries, func(e fstab.Entry) bool { return e.Device == factoryDevice || e.MountPoint == factory.Dir }) {
		return nil
	}
	if missing, _ := devices.WaitForBlock(s.log, s.params, []string{factoryDevice}, 0); len(missing) > 0 {
		return nil
	}
	mounts.Protect(factoryDevice)
	if err := unix.Mount(factoryDevice, factory.Dir, "ext4", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC|unix.MS_NOSYMFOLLOW, ""); err != nil {
		return err
	}
	text, err := source.ReadFile(factory.PropFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err == nil {
		err = factory.CheckProps(factory.PropFile, text)
	}
	if err != nil {
		return errors.Join(err, unix.Unmount(factory.Dir, unix.MNT_DETACH))
	}
	return nil
}
