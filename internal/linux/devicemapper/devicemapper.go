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

// Control is the driver's control device.
type Control struct{ file *os.File }

// Open opens the control device, making its node if ueventd has not.
func Open() (Control, error) {
	if unix.Access(controlNode, unix.F_OK) != nil {
		if err := uevent.MakeNode(controlNode, unix.S_IFCHR, "/sys/class/misc/device-mapper"); errors.Is(err, os.ErrNotExist) {
			return Control{}, errors.New("the kernel has no device-mapper: is dm-mod built in, or in the ramdisk's modules.load?")
		} else if err != nil {
			return Control{}, err
		}
	}
	file, err := os.OpenFile(controlNode, os.O_RDWR, 0)
	return Control{file}, err
}

// Table returns the parameters of a device's first target.
func Table(name string) (string, error) { return describe(name, unix.DM_STATUS_TABLE_FLAG) }

// Status returns what a device's first target says of its state.
func Status(name string) (string, error) { return describe(name, 0) }

func describe(name string, flags uint32) (string, error) {
	c, err := Open()
	if err != nil {
		return "", err
	}
	defer c.Close()
	// The kernel answers in the room that a long target takes.
	reply, err := c.exchange(unix.DM_TABLE_STATUS, name, flags, []Target{{Parameters: string(make([]byte, 2048))}})
	if err != nil {
		return "", err
	}
	header := (*unix.DmIoctl)(unsafe.Pointer(&reply[0]))
	return unix.ByteSliceToString(reply[header.Data_start+unix.SizeofDmTargetSpec:]), nil
}

// Close leaves the devices as they are.
func (c Control) Close() error { return c.file.Close() }

// Create makes a device, to which ueventd gives the link /dev/block/mapper/NAME.
// If the name is taken, the error matches os.ErrExist.
func (c Control) Create(name string, readOnly bool, targets []Target) error {
	if err := c.call(unix.DM_DEV_CREATE, name, 0, nil); errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("create %s: %w", name, os.ErrExist)
	} else if err != nil {
		return fmt.Errorf("create %s: %w", name, err)
	}
	var flags uint32
	if readOnly {
		flags = unix.DM_READONLY_FLAG
	}
	err := c.call(unix.DM_TABLE_LOAD, name, flags, targets)
	if err == nil {
		err = c.call(unix.DM_DEV_SUSPEND, name, 0, nil) // without the flag, this resumes
	}
	if err != nil {
		_ = c.call(unix.DM_DEV_REMOVE, name, 0, nil)
		return fmt.Errorf("the kernel refuses the table of %s, and its log says why: %w", name, err)
	}
	return nil
}

func (c Control) call(request uintptr, name string, flags uint32, targets []Target) error {
	_, err := c.exchange(request, name, flags, targets)
	return err
}

func (c Control) exchange(request uintptr, name string, flags uint32, targets []Target) ([]byte, error) {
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
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, c.file.Fd(), request, uintptr(unsafe.Pointer(&data[0]))); errno != 0 {
		return nil, errno
	}
	return data, nil
}
