// Package uevent learns of devices from the kernel: as they come and go from
// the uevent socket, and those already there from sysfs.
package uevent

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// MaxMessage is the size in bytes of the largest uevent that is read. The kernel's own limit is about half.
const MaxMessage = 8192

// Event is one uevent, or a device found in sysfs as if it had just been added.
type Event struct {
	Action    string
	Path      string // below /sys, such as /devices/virtual/mem/null
	OldPath   string // of a "move"
	Subsystem string

	HasNode      bool // Major and Minor are set
	Major, Minor uint32
	DevName      string

	Partition     int // its number, from 1
	PartitionName string
	PartitionUUID string // only from Linux 6.13 on
	Firmware      string
	Modalias      string
}

// Name returns the last element of the device's path.
func (e Event) Name() string { return e.Path[strings.LastIndexByte(e.Path, '/')+1:] }

// Parse reads a uevent message: a header, then KEY=VALUE fields, each ending in NUL.
func Parse(message string) (Event, error) {
	if len(message) > MaxMessage {
		return Event{}, fmt.Errorf("uevent is longer than the limit of %d bytes", MaxMessage)
	}
	var e Event
	_, fields, _ := strings.Cut(message, "\x00")
	if err := e.setFields(fields, "\x00"); err != nil {
		return Event{}, err
	}
	if e.Action == "" {
		return Event{}, errors.New("uevent has no ACTION")
	}
	if !isDevPath(e.Path) || e.OldPath != "" && !isDevPath(e.OldPath) {
		return Event{}, fmt.Errorf("uevent has no DEVPATH within /sys: %q", e.Path)
	}
	return e, nil
}

// setFields lets the first of a repeated key stand. The kernel puts numbers and
// node names first, so a newline in a later text, such as a partition's name, cannot replace them.
func (e *Event) setFields(fields, separator string) error {
	var major, minor, partition string
	for field := range strings.SplitSeq(fields, separator) {
		key, value, _ := strings.Cut(field, "=")
		var text *string
		switch key {
		case "ACTION":
			text = &e.Action
		case "DEVPATH":
			text = &e.Path
		case "DEVPATH_OLD":
			text = &e.OldPath
		case "SUBSYSTEM":
			text = &e.Subsystem
		case "DEVNAME":
			text = &e.DevName
		case "PARTNAME":
			text = &e.PartitionName
		case "PARTUUID":
			text = &e.PartitionUUID
		case "FIRMWARE":
			text = &e.Firmware
		case "MODALIAS":
			text = &e.Modalias
		case "MAJOR":
			text = &major
		case "MINOR":
			text = &minor
		case "PARTN":
			text = &partition
		}
		if text != nil && *text == "" {
			*text = value
		}
	}
	e.Modalias = strings.TrimSuffix(e.Modalias, "\n") // that of a CPU has one
	if partition != "" {
		e.Partition, _ = strconv.Atoi(partition)
	}
	if major == "" && minor == "" {
		return nil
	}
	hi, err1 := strconv.ParseUint(major, 10, 12)
	lo, err2 := strconv.ParseUint(minor, 10, 20)
	if err1 != nil || err2 != nil {
		return fmt.Errorf("uevent has a bad device number %q:%q", major, minor)
	}
	e.HasNode, e.Major, e.Minor = true, uint32(hi), uint32(lo)
	return nil
}

func isDevPath(p string) bool { return strings.HasPrefix(p, "/") && IsLocal(p[1:]) }

// IsLocal reports whether name, joined to a folder, stays within it: it is
// relative, and no element is empty, "." or "..".
func IsLocal(name string) bool {
	for elem := range strings.SplitSeq(name, "/") {
		if elem == "" || elem == "." || elem == ".." {
			return false
		}
	}
	return strings.IndexByte(name, 0) < 0
}
