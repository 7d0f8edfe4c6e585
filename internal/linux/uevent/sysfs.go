package uevent

import (
	"bytes"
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
	err1 := s.list("/class", func(_ int, name string, _ uint8) { all = append(all, Class(name)) })
	err2 := s.list("/bus", func(_ int, name string, _ uint8) { all = append(all, Subsystem{name, "/bus/" + name + "/devices"}) })
	return all, errors.Join(err1, err2)
}

// Paths lists the devices of a subsystem. It need not read the links to virtual devices that are among numbered.
func (s Sysfs) Paths(sub Subsystem, numbered map[string]string) (paths []string, err error) {
	virtual := "/devices/virtual/" + sub.Name + "/"
	isClass, key := strings.HasPrefix(sub.dir, "/class/"), []byte(virtual)
	known := func(name string) bool {
		// Names are unique within a class.
		if key = append(key[:len(virtual)], name...); !isClass || numbered[string(key)] == "" {
			return false
		}
		paths = append(paths, string(key))
		return true
	}
	err = s.links(sub.dir, known, func(_, target string) { paths = append(paths, target) })
	return paths, err
}

// Added is the "add" event of a device, with only Path and Subsystem set.
func (sub Subsystem) Added(path string) Event {
	return Event{Action: "add", Path: path, Subsystem: sub.Name}
}

// Devices lists a subsystem as such events.
func (s Sysfs) Devices(sub Subsystem) (all []Event, err error) {
	err = s.links(sub.dir, nil, func(_, target string) { all = append(all, sub.Added(target)) })
	return all, err
}

// Numbered returns the paths of the devices that have a node, and their numbers as MAJOR:MINOR.
func (s Sysfs) Numbered() (map[string]string, error) {
	paths := make(map[string]string, 128)
	add := func(name, target string) { paths[target] = name }
	return paths, errors.Join(s.links("/dev/char", nil, add), s.links("/dev/block", nil, add))
}

// Infer is Describe for the kernel's virtual terminals, which are half of a small machine's
// devices. Their uevent files tell nothing but their names and numbers. It returns false for any other device.
func (e *Event) Infer(numbers string) bool {
	class, virtual := strings.CutPrefix(e.Path, "/devices/virtual/")
	if class, name, _ := strings.Cut(class, "/"); !virtual || name != e.Name() || class != "tty" && class != "vc" {
		return false
	}
	major, minor, ok := strings.Cut(numbers, ":")
	if !ok || strings.Contains(e.Name(), "!") || e.setNumbers(major, minor) != nil { // the kernel makes a slash of that mark
		return false
	}
	e.DevName = e.Name()
	return true
}

// links visits the links in a folder, but for those that known, which may be nil, has dealt with.
func (s Sysfs) links(dir string, known func(name string) bool, visit func(name, target string)) error {
	var buf [unix.PathMax]byte
	toTop := []byte(strings.Repeat("/..", strings.Count(dir, "/"))[1:])
	return s.list(dir, func(fd int, name string, kind uint8) {
		if kind != unix.DT_LNK || known != nil && known(name) {
			return
		}
		n, err := unix.Readlinkat(fd, name, buf[:])
		if err != nil {
			return // it has just gone
		}
		if rest, ok := bytes.CutPrefix(buf[:n], toTop); ok && bytes.HasPrefix(rest, []byte("/devices/")) {
			visit(name, string(rest)) // as nearly all do
		} else {
			visit(name, path.Join(dir, string(buf[:n])))
		}
	})
}

// list takes a folder that is absent as empty.
func (s Sysfs) list(dir string, visit func(fd int, name string, kind uint8)) error {
	fd, err := unix.Open(string(s)+dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = dirent.Read(fd, func(name string, kind uint8) { visit(fd, name, kind) })
		_ = unix.Close(fd)
	}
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
