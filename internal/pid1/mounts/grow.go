package mounts

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/linux/uevent"
	"github.com/seinit/seinit/pkg/fstab"
)

// GrowPartition extends the partition at device to the end of its disk, in the
// table and in the kernel. It is for the first stage: no policy should let init
// write to a whole disk.
func (m *Manager) GrowPartition(device string) error {
	var st unix.Stat_t
	if err := unix.Stat(device, &st); err != nil {
		return err
	}
	sys := fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(uint64(st.Rdev)), unix.Minor(uint64(st.Rdev)))
	text, err := os.ReadFile(sys + "/partition")
	if errors.Is(err, os.ErrNotExist) {
		return nil // a whole disk
	}
	number, err2 := strconv.Atoi(strings.TrimSpace(string(text)))
	if err := errors.Join(err, err2); err != nil {
		return err
	}
	const node = "/dev/.disk"
	if err := uevent.MakeNode(node, unix.S_IFBLK, sys+"/.."); err != nil {
		return err
	}
	defer os.Remove(node) // before any policy has to label it
	disk, err := os.OpenFile(node, os.O_RDWR, 0)
	if errors.Is(err, unix.EROFS) || errors.Is(err, unix.EACCES) {
		return nil // write-protected, which mounting it will report
	}
	if err != nil {
		return err
	}
	defer disk.Close()
	size, err := disk.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	sectorSize, err := unix.IoctlGetUint32(int(disk.Fd()), unix.BLKSSZGET)
	if err != nil {
		return err
	}
	grown, err := gpt.Grow(disk, size, int64(sectorSize), number)
	if err != nil || grown == (gpt.Extent{}) {
		return err
	}
	m.log.Infof("grew the partition %s to %d MiB", device, grown.Length>>20)
	part := &unix.BlkpgPartition{Start: grown.Start, Length: grown.Length, Pno: int32(number)}
	arg := &unix.BlkpgIoctlArg{Op: unix.BLKPG_RESIZE_PARTITION, Datalen: int32(unsafe.Sizeof(*part)), Data: (*byte)(unsafe.Pointer(part))}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, disk.Fd(), unix.BLKPG, uintptr(unsafe.Pointer(arg)))
	runtime.KeepAlive(part)
	if errno != 0 {
		return fmt.Errorf("the kernel will see the new size at the next boot: %w", errno)
	}
	return nil
}

// growFileSystem extends a mounted ext4 to fill its device. The kernel does
// that through the journal, so a power cut leaves a whole file system of some
// size, which the next boot grows further. resize2fs on an unmounted one gives
// no such promise.
func (m *Manager) growFileSystem(e fstab.Entry, target string, c contents) error {
	if c.kind != kindExt {
		return errors.New("only ext4 can grow")
	}
	// A last block group smaller than its own tables is of no use.
	const slack = 4 << 20
	size := usable(e, c.size)
	if c.blocks == 0 || size/c.blockSize-c.blocks < slack/c.blockSize {
		return nil
	}
	dir, err := os.Open(target)
	if err != nil {
		return err
	}
	defer dir.Close()
	const resizeFS = 0x40086610 // EXT4_IOC_RESIZE_FS
	blocks := uint64(size / c.blockSize)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, dir.Fd(), resizeFS, uintptr(unsafe.Pointer(&blocks))); errno != 0 {
		return errno
	}
	m.log.Infof("grew %s from %d to %d MiB", e.MountPoint, c.blocks*c.blockSize>>20, size>>20)
	return nil
}
