// Package store is the folder /dev/__properties__: the index of contexts, one
// area for each context, and the serial area that counts changes. A Store
// writes it; a View reads it.
package store

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/area"
)

// Dir is where bionic looks for properties.
const Dir = "/dev/__properties__"

const (
	indexFile  = "property_info"
	serialFile = "properties_serial"
)

// The contexts of the folder and of its two special files. bionic fixes the
// serial area's, and Android's policies agree on the others.
const (
	DirContext    = "u:object_r:properties_device:s0"
	IndexContext  = "u:object_r:property_info:s0"
	SerialContext = "u:object_r:properties_serial:s0"

	// A file has this context while it is being made. Android's policy lets init
	// neither create the special files as what they are, nor relabel a file that
	// took the folder's context.
	draftContext = "u:object_r:device:s0"
)

// mapFile maps a file of the folder: size bytes for writing, or if size is 0,
// all of it for reading.
func mapFile(path string, size int) ([]byte, error) {
	flags, prot := unix.O_RDONLY, unix.PROT_READ
	if size != 0 {
		flags, prot = unix.O_RDWR, unix.PROT_READ|unix.PROT_WRITE
	}
	fd, err := unix.Open(path, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	var mem []byte
	if size == 0 {
		size, err = trustedSize(fd)
	}
	if err == nil {
		mem, err = unix.Mmap(fd, 0, size, prot, unix.MAP_SHARED)
	}
	if err != nil {
		return nil, &fs.PathError{Op: "map", Path: path, Err: err}
	}
	return mem, nil
}

// trustedSize refuses, as bionic does, a file that another user could have written.
func trustedSize(fd int) (int, error) {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return 0, err
	}
	if st.Mode&0o022 != 0 || st.Uid != 0 && int(st.Uid) != os.Geteuid() {
		return 0, errors.New("another user could have written it")
	}
	return int(st.Size), nil
}

// mappings are the files that one Store or View has mapped.
type mappings struct{ all [][]byte }

func (m *mappings) area(path string, size int) (*area.Area, error) {
	mem, err := mapFile(path, size)
	if err != nil {
		return nil, err
	}
	a, err := area.Open(mem)
	if err != nil {
		_ = unix.Munmap(mem)
		return nil, &fs.PathError{Op: "read", Path: path, Err: err}
	}
	m.all = append(m.all, mem)
	return a, nil
}

func (m *mappings) release() {
	for _, mem := range m.all {
		_ = unix.Munmap(mem)
	}
}
