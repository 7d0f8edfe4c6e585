package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// setLoop has the kernel add or remove a loop device.
func setLoop(number int, present bool) error {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return err
	}
	defer control.Close() //nolint:errcheck // not written
	request := uint(unix.LOOP_CTL_REMOVE)
	if present {
		request = unix.LOOP_CTL_ADD
	}
	return os.NewSyscallError("loop-control", unix.IoctlSetInt(int(control.Fd()), request, number))
}

// fence returns when ueventd has handled all earlier events.
func fence() error {
	for _, present := range []bool{true, false} {
		if err := setLoop(999, present); err != nil {
			return err
		}
		await(func() bool { return exists("/dev/block/loop999") == present })
	}
	return nil
}

func eventCount() int {
	text, _ := os.ReadFile("/sys/kernel/uevent_seqnum")
	n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return n
}

// storm has the kernel send some number of events. Loop devices 100 to 139 really
// come and go. In between, they and the terminals are announced as removed and added.
// It also counts the nodes in /dev/block that were changed after they had appeared.
func storm(events int) error {
	watch, err := unix.InotifyInit1(unix.IN_NONBLOCK)
	if err == nil {
		_, err = unix.InotifyAddWatch(watch, "/dev/block", unix.IN_CREATE|unix.IN_ATTRIB)
	}
	r, first := rand.New(rand.NewPCG(1, uint64(events))), eventCount()
	for err == nil && eventCount()-first < events {
		number := 100 + r.IntN(40)
		loop := fmt.Sprint("/sys/class/block/loop", number)
		err = setLoop(number, !exists(loop))
		for range 25 {
			err = errors.Join(err, announce(fmt.Sprint("/sys/class/tty/tty", 1+r.IntN(63))))
			if loop = fmt.Sprint("/sys/class/block/loop", 100+r.IntN(40)); exists(loop) {
				err = errors.Join(err, announce(loop))
			}
		}
	}
	if err != nil {
		return err
	}
	seen := countNotices(watch)
	fmt.Printf("%d events, %d nodes made, %d changed\n", eventCount()-first, seen[unix.IN_CREATE], seen[unix.IN_ATTRIB])
	return nil
}

func announce(device string) error {
	fd, err := unix.Open(device+"/uevent", unix.O_WRONLY, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: device, Err: err}
	}
	_, err1 := unix.Write(fd, []byte("remove"))
	_, err2 := unix.Write(fd, []byte("add"))
	return errors.Join(err1, err2, unix.Close(fd))
}

// countNotices counts what an inotify descriptor has to say, by mask.
func countNotices(watch int) map[uint32]int {
	seen, buf := map[uint32]int{}, make([]byte, 1<<16)
	for {
		n, err := unix.Read(watch, buf)
		if err != nil {
			return seen
		}
		for b := buf[:n]; len(b) > 0; b = b[unix.SizeofInotifyEvent+binary.NativeEndian.Uint32(b[12:]):] {
			seen[binary.NativeEndian.Uint32(b[4:])]++
		}
	}
}
