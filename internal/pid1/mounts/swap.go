package mounts

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/setting"
	"github.com/seinit/seinit/pkg/fstab"
)

const (
	swapMagic       = "SWAPSPACE2"
	zramBackingFile = "/data/per_boot/zram_swap"
)

// SwapOnAll sets up and enables the swap entries of an fstab ("" for the default).
func (m *Manager) SwapOnAll(file string) error {
	entries, err := m.ReadFstab(file)
	errs := []error{err}
	for _, e := range entries {
		if e.Type != kindSwap {
			continue
		}
		if err := m.swapOn(e); err != nil && e.NoFail {
			m.log.Warnf("%s: no swap on %s: %v (nofail)", e.Pos, e.Device, err)
		} else if err != nil {
			errs = append(errs, fmt.Errorf("%s: no swap on %s: %w", e.Pos, e.Device, err))
		}
	}
	return errors.Join(errs...)
}

// SwapOff is the rc command.
func (m *Manager) SwapOff(device string) error {
	err := swapCall(unix.SYS_SWAPOFF, device, 0)
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%s is not in use as swap: %w", device, err)
	}
	if err != nil {
		return &os.PathError{Op: "swapoff", Path: device, Err: err}
	}
	return nil
}

func (m *Manager) swapOn(e fstab.Entry) error {
	if err := m.admit(e); err != nil {
		return err
	}
	zram := e.ZramSize > 0 || e.ZramPercent > 0
	if zram {
		if err := m.setUpZram(e); err != nil {
			return err
		}
	}
	limit := fstabWait
	if !e.Wait {
		limit = 0
		if zram { // its driver may have been loaded a moment ago
			limit = commandWait
		}
	}
	if err := m.await(e.Device, limit); err != nil {
		return err
	}
	if err := makeSwap(e.Device); err != nil {
		return err
	}
	const prefer = 0x8000 // SWAP_FLAG_PREFER
	var flags uintptr
	if e.SwapPriority >= 0 {
		flags = prefer | uintptr(e.SwapPriority)
	}
	if err := swapCall(unix.SYS_SWAPON, e.Device, flags); err != nil {
		return fmt.Errorf("swapon: %w", err)
	}
	if e.ZramBacking > 0 || !strings.HasPrefix(e.Device, "/dev/") {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.pinned = append(m.pinned, e.Device)
	}
	return nil
}

func swapCall(trap uintptr, device string, flags uintptr) error {
	name, err := unix.BytePtrFromString(device)
	if err != nil {
		return err
	}
	if _, _, errno := unix.Syscall(trap, uintptr(unsafe.Pointer(name)), flags, 0); errno != 0 {
		return errno
	}
	return nil
}

// makeSwap writes a swap header to a blank device, and keeps one that is there.
func makeSwap(device string) error {
	c, err := inspect(device)
	if err != nil || c.kind == kindSwap {
		return err
	}
	if !c.blank {
		return errors.New("it is neither swap nor blank, and is left untouched")
	}
	page := make([]byte, os.Getpagesize())
	lastPage := min(c.size/int64(len(page))-1, math.MaxUint32)
	binary.NativeEndian.PutUint32(page[1024:], 1) // the header's version
	binary.NativeEndian.PutUint32(page[1028:], uint32(lastPage))
	copy(page[len(page)-len(swapMagic):], swapMagic)
	return overwrite(device, 0, page)
}

func zramDir(device string) string {
	name := filepath.Base(device)
	if !strings.HasPrefix(name, "zram") {
		name = "zram0"
	}
	return "/sys/block/" + name
}

// setUpZram writes the size last, as that fixes the other settings.
func (m *Manager) setUpZram(e fstab.Entry) error {
	dir := zramDir(e.Device)
	if !exists(dir) {
		return fmt.Errorf("%s is absent: the kernel lacks zram, or its module is not loaded", dir)
	}
	if e.ZramBacking > 0 {
		if err := m.backZram(dir, e.ZramBacking); err != nil {
			m.log.Warnf("%s: %s has no backing device: %v", e.Pos, e.Device, err)
		}
	}
	// Newer kernels have dropped this setting.
	if streams := dir + "/max_comp_streams"; e.ZramStreams > 0 && exists(streams) {
		if err := setting.Write(streams, strconv.FormatInt(e.ZramStreams, 10)); err != nil {
			return err
		}
	}
	size := e.ZramSize
	if e.ZramPercent > 0 {
		var info unix.Sysinfo_t
		if err := unix.Sysinfo(&info); err != nil {
			return err
		}
		size = int64(info.Totalram) * int64(info.Unit) * e.ZramPercent / 100
	}
	return setting.Write(dir+"/disksize", strconv.FormatInt(size, 10))
}

// backZram gives zram a file on /data to write idle pages to.
func (m *Manager) backZram(dir string, size int64) error {
	if !exists(dir + "/backing_dev") {
		return errors.New("the kernel lacks CONFIG_ZRAM_WRITEBACK")
	}
	_ = os.Mkdir(filepath.Dir(zramBackingFile), 0o700) // if this matters, opening fails
	// Whoever can plant a link in /data must not choose what init overwrites.
	fd, err := unix.Openat2(unix.AT_FDCWD, zramBackingFile, &unix.OpenHow{
		Flags: unix.O_RDWR | unix.O_CREAT | unix.O_CLOEXEC, Mode: 0o600, Resolve: unix.RESOLVE_NO_SYMLINKS,
	})
	if err != nil {
		return &os.PathError{Op: "open", Path: zramBackingFile, Err: err}
	}
	file := os.NewFile(uintptr(fd), zramBackingFile)
	defer file.Close()
	if err := unix.Fallocate(fd, 0, 0, size); err != nil {
		_ = file.Truncate(0) // give back what a full disk did grant
		return &os.PathError{Op: "allocate", Path: zramBackingFile, Err: err}
	}
	return m.withLoop(file, func(device string) error { return setting.Write(dir+"/backing_dev", device) })
}
