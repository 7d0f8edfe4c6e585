package firststage

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// switchRoot makes the file system on dir the root, takes the kernel's file
// systems along, and gives the ramdisk's memory back.
func (s *stage) switchRoot(dir string) (err error) {
	ramdisk, err := os.Open("/")
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			ramdisk.Close()
		}
	}()
	ramdiskDev := device("/")

	kernelDirs := []string{"/dev", "/proc", "/sys"}
	for _, name := range kernelDirs {
		if !exists(dir + name) {
			return fmt.Errorf("it has no folder %s to mount on; add an empty one", name)
		}
	}
	for _, name := range kernelDirs {
		if err := unix.Mount(name, dir+name, "", unix.MS_MOVE, ""); err != nil {
			return fmt.Errorf("move %s: %w", name, err)
		}
	}
	// The kernel's first root cannot be pivoted away, only covered.
	if err := os.Chdir(dir); err != nil {
		return err
	}
	if err := unix.Mount(".", "/", "", unix.MS_MOVE, ""); err != nil {
		return fmt.Errorf("move the root: %w", err)
	}
	if err := unix.Chroot("."); err != nil {
		return fmt.Errorf("chroot: %w", err)
	}
	s.cleanup.Go(s.log.Guarded("freeing the ramdisk", func() {
		defer ramdisk.Close()
		if err := empty(ramdisk, ramdiskDev); err != nil {
			s.log.Warnf("part of the ramdisk stays in memory: %v", err)
		}
	}))
	return nil
}

// empty deletes all that dir holds, and never leaves the file system dev.
func empty(dir *os.File, dev uint64) error {
	names, err := dir.Readdirnames(-1)
	errs := []error{err}
	at := int(dir.Fd())
	for _, name := range names {
		err := unix.Unlinkat(at, name, 0)
		if errors.Is(err, unix.EISDIR) {
			err = removeDir(at, name, dev)
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", name, err))
		}
	}
	return errors.Join(errs...)
}

func removeDir(at int, name string, dev uint64) error {
	fd, err := unix.Openat(at, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	dir := os.NewFile(uintptr(fd), name)
	defer dir.Close()
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil || uint64(st.Dev) != dev {
		return err
	}
	if err := empty(dir, dev); err != nil {
		return err
	}
	return unix.Unlinkat(at, name, unix.AT_REMOVEDIR)
}
