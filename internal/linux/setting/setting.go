// Package setting writes the kernel's settings in /proc, /sys and the control groups.
package setting

import (
	"errors"
	"io/fs"
	"strconv"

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

// Raise writes the highest number that the kernel takes. A setting that the kernel lacks is no error.
func Raise(name string, lowest, highest int) error {
	var err error = unix.EINVAL
	for n := highest; n >= lowest && errors.Is(err, unix.EINVAL); n-- {
		err = Write(name, strconv.Itoa(n))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
