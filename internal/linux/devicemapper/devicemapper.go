// Package devicemapper makes block devices out of pieces of others.
package devicemapper

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/uevent"
)

const controlNode = "/dev/device-mapper"

// A Target is the next run of a device's 512-byte sectors, and where the kernel gets them.
type Target struct {
	Sectors uint64
	// Type and Parameters are as in the kernel's tables, such as "linear" and "254:2 2048".
	Type, Parameters string
}

// openControl opens the driver's control device, making its node if ueventd has not.
func openControl() (*os.File, error) {
	if unix.Access(controlNode, unix.F_OK) != nil {
		if err := uevent.MakeNode(controlNode, unix.S_IFCHR, "/sys/class/misc/device-mapper"); errors.Is(err, os.ErrNotExist) {
			return nil, errors.New("the kernel has no device-mapper: is dm-mod built in, or in the ramdisk's modules.load?")
		} else if err != nil {
			return nil, err
		}
	}
	return os.OpenFile(controlNode, os.O_RDWR, 0)
}

// Table returns the parameters of a device's first target.
func Table(name string) (string, error) { return describe(name, unix.DM_STATUS_TABLE_FLAG) }

// Status returns what a device's first target says of its state.
func Status(name string) (string, error) { return describe(name, 0) }

func describe(name string, flags uint32) (string, error) {
	control, err := openControl()
	if err != nil {
		return "", err
	}
	defer control.Close()
	// The kernel answers in the room that a long target takes.
	reply, err := exchange(control, unix.DM_TABLE_STATUS, name, flags, []Target{{Parameters: string(make([]byte, 2048))}})
	if err != nil {
		return "", err
	}
	header := (*unix.DmIoctl)(unsafe.Pointer(&reply[0]))
	return unix.ByteSliceToString(reply[header.Data_start+unix.SizeofDmTargetSpec:]), nil
}

// Create makes a device, to which ueventd gives the link /dev/block/mapper/NAME.
// If the name is taken, the error matches os.ErrExist.
func Create(name string, readOnly bool, targets []Target) error {
	control, err := openControl()
	if err != nil {
		return err
	}
	defer control.Close()
	if _, err := exchange(control, unix.DM_DEV_CREATE, name, 0, nil); errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("create %s: %w", name, os.ErrExist)
	} else if err != nil {
		return fmt.Errorf("create %s: %w", name, err)
	}
	var flags uint32
	if readOnly {
		flags = unix.DM_READONLY_FLAG
	}
	_, err = exchange(control, unix.DM_TABLE_LOAD, name, flags, targets)
	if err == nil {
		_, err = exchange(control, unix.DM_DEV_SUSPEND, name, 0, nil) // without the flag, this resumes
	}
	if err != nil {
		_, _ = exchange(control, unix.DM_DEV_REMOVE, name, 0, nil)
		return fmt.Errorf("the kernel refuses the table of %s, and its log says why: %w", name, err)
	}
	return nil
}

func exchange(control *os.File, request uintptr, name string, flags uint32, targets []Target) ([]byte, error) {
	header := unix.DmIoctl{Version: [3]uint32{4}, Data_start: unix.SizeofDmIoctl, Target_count: uint32(len(targets)), Flags: flags}
	if copy(header.Name[:], name) == len(header.Name) {
		return nil, unix.ENAMETOOLONG
	}
	data := make([]byte, unix.SizeofDmIoctl)
	var start uint64
	for _, t := range targets {
		padding := 8 - len(t.Parameters)%8 // at least the NUL that ends them
		spec := unix.DmTargetSpec{Sector_start: start, Length: t.Sectors, Next: uint32(unix.SizeofDmTargetSpec + len(t.Parameters) + padding)}
		copy(spec.Target_type[:], t.Type)
		data = append(data, (*[unix.SizeofDmTargetSpec]byte)(unsafe.Pointer(&spec))[:]...)
		data = append(append(data, t.Parameters...), make([]byte, padding)...)
		start += t.Sectors
	}
	header.Data_size = uint32(len(data))
	copy(data, (*[unix.SizeofDmIoctl]byte)(unsafe.Pointer(&header))[:])
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, control.Fd(), request, uintptr(unsafe.Pointer(&data[0]))); errno != 0 {
		return nil, errno
	}
	return data, nil
}
