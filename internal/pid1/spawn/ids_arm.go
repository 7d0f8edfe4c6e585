package spawn

import "golang.org/x/sys/unix"

// On 32-bit ARM the calls without a suffix take 16-bit ids.
const (
	sysSetuid    = unix.SYS_SETUID32
	sysSetgid    = unix.SYS_SETGID32
	sysSetgroups = unix.SYS_SETGROUPS32
)
