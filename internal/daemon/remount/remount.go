// Package remount makes a debug image's own partitions writable, and is the
// device's end of `seinit sync`.
package remount

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/mountinfo"
)

// Writable remounts the partitions that a build writes. They stay so until the
// next boot.
func Writable() error {
	// The root comes first, since the others may be mere folders of it.
	for _, dir := range []string{"/", "/system", "/system_ext", "/product", "/vendor", "/odm"} {
		var sfs unix.Statfs_t
		if err := unix.Statfs(dir, &sfs); errors.Is(err, unix.ENOENT) || err == nil && sfs.Flags&unix.ST_RDONLY == 0 {
			continue
		}
		// statfs and mount give these flags the same values.
		kept := uintptr(sfs.Flags) & (unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC | unix.MS_NOATIME | unix.MS_NODIRATIME)
		if err := unprotect(dir); err != nil {
			return fmt.Errorf("%s: %w", dir, err)
		}
		err := unix.Mount("", dir, "", unix.MS_REMOUNT|kept, "")
		if err == nil && unix.Statfs(dir, &sfs) == nil && sfs.Flags&unix.ST_RDONLY != 0 {
			err = unix.EROFS // some file systems agree, and change nothing
		}
		if errors.Is(err, unix.EROFS) || errors.Is(err, unix.EACCES) {
			return fmt.Errorf("%s cannot be made writable: it is verified, or on a read-only disk or file system (%w)", dir, err)
		} else if err != nil {
			return fmt.Errorf("%s: %w", dir, err)
		}
	}
	return nil
}

// unprotect takes away the mark that init puts on the disk of a read-only mount.
func unprotect(dir string) error {
	table, err := mountinfo.Read()
	if err != nil {
		return err
	}
	device := ""
	for _, m := range table {
		if m.Dir == dir {
			device = m.Source
		}
	}
	if !strings.HasPrefix(device, "/dev/block/") {
		return nil // not one of init's
	}
	disk, err := os.Open(device)
	if err != nil {
		return err
	}
	defer disk.Close()
	return unix.IoctlSetPointerInt(int(disk.Fd()), unix.BLKROSET, 0)
}
