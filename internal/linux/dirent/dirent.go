// Package dirent lists an open folder with bare system calls. os.File would
// add several for each folder, and a stat where the type is unknown.
package dirent

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

// Offsets in struct linux_dirent64.
const (
	lengthAt = 16
	kindAt   = 18
	nameAt   = 19
)

var buffers = sync.Pool{New: func() any { return new([8192]byte) }}

// List is Read for the folder with a name. visit also gets its descriptor.
func List(dir string, visit func(fd int, name string, kind uint8)) error {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return Read(fd, func(name string, kind uint8) { visit(fd, name, kind) })
}

// Read calls visit for each entry but "." and "..", with its DT_ type.
func Read(fd int, visit func(name string, kind uint8)) error {
	buf := buffers.Get().(*[8192]byte)
	defer buffers.Put(buf)
	for {
		n, err := unix.Getdents(fd, buf[:])
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil || n == 0 {
			return err
		}
		for rest := buf[:n]; len(rest) > 0; {
			entry := rest[:binary.NativeEndian.Uint16(rest[lengthAt:])]
			rest = rest[len(entry):]
			name, _, _ := bytes.Cut(entry[nameAt:], []byte{0})
			if string(name) != "." && string(name) != ".." {
				visit(string(name), entry[kindAt])
			}
		}
	}
}
