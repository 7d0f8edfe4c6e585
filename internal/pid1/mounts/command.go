package mounts

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// commandWait is how long the word "wait" waits in the rc command, as on Android.
const commandWait = 5 * time.Second

// Mount is the rc command: TYPE DEVICE DIR [FLAG...] [OPTIONS]. DEVICE may be
// loop@FILE or mtd@NAME.
func (m *Manager) Mount(words []string) error {
	if len(words) < 3 {
		return errors.New("want TYPE DEVICE DIR [FLAG...] [OPTIONS]")
	}
	fsType, device, target := words[0], words[1], words[2]
	var (
		flags uintptr
		data  string
		wait  bool
	)
	for i, word := range words[3:] {
		flag, ok := mountFlag(word)
		switch {
		case ok:
			flags |= flag
		case word == "wait":
			wait = true
		case 3+i == len(words)-1:
			data = word
		default:
			m.log.Warnf("mount %s: %q is ignored: it is no flag, and only the last word may hold options", target, word)
		}
	}
	if name, ok := strings.CutPrefix(device, "mtd@"); ok {
		table, err := os.ReadFile("/proc/mtd")
		if err != nil {
			return err
		}
		if device = mtdDevice(string(table), name); device == "" {
			return fmt.Errorf("/proc/mtd lists no partition %q", name)
		}
	}
	device, loop := strings.CutPrefix(device, "loop@")
	var absent error
	// A source such as ubi0:system is no file, and is not worth the wait.
	if wait && strings.HasPrefix(device, "/") {
		absent = m.await(device, commandWait)
	}
	if !loop {
		if err := m.mount(device, target, fsType, flags, data); err != nil {
			return cmp.Or(absent, err)
		}
		return nil
	}
	mode := os.O_RDWR
	if flags&unix.MS_RDONLY != 0 {
		mode = os.O_RDONLY
	}
	file, err := os.OpenFile(device, mode, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return m.withLoop(file, func(device string) error { return m.mount(device, target, fsType, flags, data) })
}

// Umount is the rc command.
func (m *Manager) Umount(target string) error {
	err := unix.Unmount(target, 0)
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%s is not a mount point: %w", target, err)
	}
	if err != nil {
		return &os.PathError{Op: "umount", Path: target, Err: err}
	}
	return nil
}

// mtdDevice finds a name in lines such as: mtd3: 00100000 00020000 "system".
func mtdDevice(table, name string) string {
	for line := range strings.Lines(table) {
		if strings.HasSuffix(strings.TrimSpace(line), ` "`+name+`"`) {
			number, _, _ := strings.Cut(strings.TrimPrefix(line, "mtd"), ":")
			return "/dev/block/mtdblock" + number
		}
	}
	return ""
}

// withLoop attaches file to a loop device and calls use with it. The device is
// released as soon as nothing that use set up holds it any more.
func (m *Manager) withLoop(file *os.File, use func(device string) error) error {
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("the loop driver is missing or out of reach: %w", err)
	}
	defer control.Close()
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return fmt.Errorf("no free loop device: %w", err)
	}
	device := "/dev/block/loop" + strconv.Itoa(number)
	if err := m.await(device, commandWait); err != nil {
		return err
	}
	loop, err := os.OpenFile(device, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer loop.Close()
	if err := unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_SET_FD, int(file.Fd())); err != nil {
		return fmt.Errorf("attach %s to %s: %w", file.Name(), device, err)
	}
	// On a device in use this only asks for release at the last close. The
	// ioctl meant for that is one that Android 11's policy denies to init.
	defer func() { _ = unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_CLR_FD, 0) }()
	return use(device)
}
