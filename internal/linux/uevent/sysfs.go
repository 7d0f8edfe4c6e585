package uevent

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/dirent"
)

// Sysfs is the folder on which sysfs is mounted.
//
// Devices are found by reading it. Android instead has the kernel send every
// event again, which costs a visit to each folder and can overflow the socket.
type Sysfs string

// Sys is the running system's.
const Sys Sysfs = "/sys"

// Subsystem is a class or a bus.
type Subsystem struct {
	Name string
	dir  string // below /sys; it has a link to each device
}

// Class returns the class with a name.
func Class(name string) Subsystem { return Subsystem{name, "/class/" + name} }

// Subsystems lists all classes and buses. Every device that has events is in one.
func (s Sysfs) Subsystems() ([]Subsystem, error) {
	var all []Subsystem
	err1 := s.list("/class", func(_ int, name string) { all = append(all, Class(name)) })
	err2 := s.list("/bus", func(_ int, name string) { all = append(all, Subsystem{name, "/bus/" + name + "/devices"}) })
	return all, errors.Join(err1, err2)
}

// Devices lists a subsystem as "add" events, with only Path and Subsystem set.
func (s Sysfs) Devices(sub Subsystem) (all []Event, err error) {
	err = s.links(sub.dir, func(path string) { all = append(all, Event{Action: "add", Path: path, Subsystem: sub.Name}) })
	return all, err
}

// Numbered returns the paths of the devices that have a node.
func (s Sysfs) Numbered() (map[string]bool, error) {
	paths := map[string]bool{}
	add := func(path string) { paths[path] = true }
	return paths, errors.Join(s.links("/dev/char", add), s.links("/dev/block", add))
}

// links visits the paths to which the links in a folder lead.
func (s Sysfs) links(dir string, visit func(path string)) error {
	var buf [unix.PathMax]byte
	return s.list(dir, func(fd int, name string) {
		if n, err := unix.Readlinkat(fd, name, buf[:]); err == nil { // or else it is no link, or has just gone
			visit(path.Join(dir, string(buf[:n])))
		}
	})
}

// list takes a folder that is absent as empty.
func (s Sysfs) list(dir string, visit func(fd int, name string)) error {
	err := dirent.List(string(s)+dir, func(fd int, name string, _ uint8) { visit(fd, name) })
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return &os.PathError{Op: "list", Path: string(s) + dir, Err: err}
	}
	return nil
}

// Describe fills in the rest of an event from the device's uevent file.
func (s Sysfs) Describe(e *Event) error {
	text, err := s.Attribute(e.Path, "uevent")
	if err != nil {
		return err
	}
	return e.setFields(text, "\n")
}

// Attribute reads a file of a device, without its final newline.
func (s Sysfs) Attribute(device, name string) (string, error) {
	file := string(s) + device + "/" + name
	fd, err := unix.Open(file, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: file, Err: err}
	}
	var buf [4096]byte // sysfs gives all in one read
	n, err := unix.Read(fd, buf[:])
	_ = unix.Close(fd)
	if err != nil {
		return "", &os.PathError{Op: "read", Path: file, Err: err}
	}
	return strings.TrimSuffix(string(buf[:n]), "\n"), nil
}

// Link returns the path below /sys to which a link of a device leads, or "".
func (s Sysfs) Link(device, name string) string {
	var buf [unix.PathMax]byte
	n, err := unix.Readlink(string(s)+device+"/"+name, buf[:])
	if err != nil {
		return ""
	}
	return path.Join(device, string(buf[:n]))
}

// MakeNode makes a node for root alone, for the device whose folder in sysfs is dir. kind is S_IFCHR or S_IFBLK.
func MakeNode(node string, kind uint32, dir string) error {
	var e Event
	if err := Sysfs(dir).Describe(&e); err != nil {
		return err
	}
	return os.NewSyscallError("mknod "+node, unix.Mknod(node, kind|0o600, int(unix.Mkdev(e.Major, e.Minor))))
}
