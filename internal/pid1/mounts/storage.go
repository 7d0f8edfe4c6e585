package mounts

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
)

// MountStorageViews makes the two views of /mnt/user in which vold gives
// installers wider rights. Mounts in /mnt/user reach them, but none goes back.
// The root must already be shared.
func (m *Manager) MountStorageViews() error {
	const user = "/mnt/user"
	if !m.cfg.Profile.Has(release.StorageViews) || !MountPoints()["/mnt"] {
		return nil
	}
	if err := os.MkdirAll(user, 0o755); err != nil {
		return err
	}
	for _, view := range []string{"/mnt/installer", "/mnt/androidwritable"} {
		if err := os.MkdirAll(view, 0o755); err != nil {
			return err
		}
		for _, flags := range []uintptr{unix.MS_BIND, unix.MS_SLAVE, unix.MS_SHARED} {
			if err := unix.Mount(user, view, "", flags|unix.MS_REC, ""); err != nil {
				return fmt.Errorf("mount %s: %w", view, err)
			}
		}
	}
	return nil
}
