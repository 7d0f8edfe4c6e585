package apprunner

import "golang.org/x/sys/unix"

// The calls without 32 in their names take ids of 16 bits.
const sysSetgroups, sysSetresgid, sysSetresuid = unix.SYS_SETGROUPS32, unix.SYS_SETRESGID32, unix.SYS_SETRESUID32
