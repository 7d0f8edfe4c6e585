// Package kernelversion tells the version of the running kernel.
package kernelversion

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Get returns its first two numbers.
func Get() (major, minor int) {
	var name unix.Utsname
	_ = unix.Uname(&name) // it cannot fail
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return major, minor
}

// AtLeast reports whether it is this one or later.
func AtLeast(major, minor int) bool {
	a, b := Get()
	return a > major || a == major && b >= minor
}
