package mounts

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/fstab"
)

// A factory reset is decided by one write: a mark at the start of /data's partition, where no file
// system keeps anything. Until then all of the data is there. From then on no boot mounts it, and
// each goes on with the erasing, whose last step takes the mark away.
const (
	dataDir   = "/data"
	resetMark = "seinit-reset 1\n"
)

// PlanReset returns the function that decides a reset, once /data is unmounted. Its error says why there can be none.
func (m *Manager) PlanReset() (decide func() error, err error) {
	entries, _ := m.ReadFstab("") // the sound lines may be enough
	i := slices.IndexFunc(entries, func(e fstab.Entry) bool { return e.MountPoint == dataDir && e.Formattable })
	if i < 0 || !m.cfg.Profile.Own() {
		return nil, errors.New("a factory reset needs seinit's own image, and a /data that the fstab calls formattable")
	}
	device, err := os.OpenFile(entries[i].Device, os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	return func() error { return markForReset(entries[i]) }, device.Close()
}

func markForReset(e fstab.Entry) error { return overwrite(e.Device, 0, []byte(resetMark)) }

// overwrite is durable when it returns.
func overwrite(device string, at int64, data []byte) error {
	f, err := os.OpenFile(device, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, at)
	return errors.Join(err, f.Sync(), f.Close())
}

// finishReset leaves a partition that has the mark blank, and any other as it is.
func (m *Manager) finishReset(e fstab.Entry) error {
	c, err := inspect(e.Device)
	if err != nil || !c.reset {
		return err
	}
	if m.cfg.SetProperty == nil {
		return fmt.Errorf("%s %w; mount_all will erase it", e.Device, errBlank)
	}
	m.log.Warnf("erasing %s, for %s", e.Device, e.MountPoint)
	zero := func(from, size int64) func() error {
		return func() error { return overwrite(e.Device, from, make([]byte, max(0, min(size, c.size-from)))) }
	}
	steps := []func() error{
		// The salt of an encrypted file system, by its superblock and, in case that is lost, by where a format puts it.
		zero(footerAt(c), footerSize), zero(max(c.size-blankSize, blankSize), blankSize),
		zero(superAt, blankSize-superAt), func() error { discard(e.Device, blankSize, c.size); return nil },
	}
	if isExt(e.Type) { // so that even a torn last write leaves it blank
		steps = append(steps, func() error { return m.mark(e, c.size, markBegun) })
	}
	for _, step := range append(steps, zero(0, superAt)) {
		if err := step(); err != nil {
			return fmt.Errorf("cannot erase %s: %w", e.Device, err)
		}
	}
	return nil
}

// discard lets a card forget its blocks, if it can.
func discard(device string, from, to int64) {
	if f, err := os.OpenFile(device, os.O_WRONLY, 0); err == nil {
		span := [2]uint64{uint64(from), uint64(max(0, to-from)) &^ (formatBlock - 1)}
		_, _, _ = unix.Syscall(unix.SYS_IOCTL, f.Fd(), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span)))
		_ = f.Close()
	}
}
