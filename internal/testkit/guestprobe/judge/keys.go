package main

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// keyboard plugs in a keyboard with the keys 1 to 127.
var keyboard = sync.OnceValues(func() (*os.File, error) {
	const setEvent, setKey, create = 0x40045564, 0x40045565, 0x5501 // of linux/uinput.h
	f, err := os.OpenFile("/dev/uinput", os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	fd := int(f.Fd())
	errs := []error{unix.IoctlSetInt(fd, setEvent, unix.EV_KEY)}
	for key := 1; key < 128; key++ {
		errs = append(errs, unix.IoctlSetInt(fd, setKey, key))
	}
	description := make([]byte, 1116) // struct uinput_user_dev, which starts with the name
	copy(description, "judge")
	_, err = f.Write(description)
	errs = append(errs, err, unix.IoctlSetInt(fd, create, 0))
	devices, _ := filepath.Glob("/sys/class/input/event*")
	for _, dir := range devices {
		errs = append(errs, makeNode(dir, "/dev/input/", unix.S_IFCHR))
	}
	// Keys that are pressed before init has opened the device are lost.
	poll(usualWait, func() bool {
		open, _ := filepath.Glob("/proc/1/fd/*")
		for _, name := range open {
			if target, _ := os.Readlink(name); filepath.Dir(target) == "/dev/input" {
				return true
			}
		}
		return false
	})
	time.Sleep(time.Second)
	return f, errors.Join(errs...)
})

// pressKeys holds some keys down together, and lets them go.
func pressKeys(codes []string) error {
	f, err := keyboard()
	type event struct {
		Time       unix.Timeval
		Type, Code uint16
		Value      int32
	}
	for _, down := range []int32{1, 0} {
		for _, code := range codes {
			if err == nil {
				err = binary.Write(f, binary.NativeEndian, []event{{Type: unix.EV_KEY, Code: uint16(number(code)), Value: down}, {Type: unix.EV_SYN}})
			}
		}
	}
	return err
}
