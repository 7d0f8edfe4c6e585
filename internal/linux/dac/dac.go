// Package dac chooses by which capability root gets past a file's mode.
package dac

import (
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// OverrideOnly makes the process rely on CAP_DAC_OVERRIDE alone. Since 4.12 the
// kernel tries CAP_DAC_READ_SEARCH first, which policies older than Android 10
// do not allow, and each try is logged as a denial. A capability that is not in
// effect fails before the policy is asked. Programs that the process runs get it back.
func OverrideOnly() error {
	header := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	caps := new([2]unix.CapUserData)
	if err := unix.Capget(header, &caps[0]); err != nil {
		return os.NewSyscallError("capget", err)
	}
	caps[0].Effective &^= 1 << unix.CAP_DAC_READ_SEARCH
	if _, _, errno := syscall.AllThreadsSyscall(unix.SYS_CAPSET, uintptr(unsafe.Pointer(header)), uintptr(unsafe.Pointer(caps)), 0); errno != 0 {
		return os.NewSyscallError("capset", errno)
	}
	return nil
}
