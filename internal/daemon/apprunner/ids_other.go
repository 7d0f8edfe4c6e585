//go:build !arm

package apprunner

import "golang.org/x/sys/unix"

const sysSetgroups, sysSetresgid, sysSetresuid = unix.SYS_SETGROUPS, unix.SYS_SETRESGID, unix.SYS_SETRESUID
