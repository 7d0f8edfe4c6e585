// Package setting writes the kernel's settings in /proc, /sys and the control groups.
package setting

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

// Write gives an existing file its value in one write.
func Write(name, value string) error {
	fd, err := unix.Open(name, unix.O_WRONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
	if err == nil {
		_, err = unix.Write(fd, []byte(value))
		_ = unix.Close(fd)
	}
	if err != nil {
		return &fs.PathError{Op: "write " + value + " to", Path: name, Err: err}
	}
	return nil
}
