// Package dac chooses by which capability root gets past a check, where two would do and the policy allows only one.
package dac

import (
	"errors"
	"os"
	"runtime"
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
	// The runtime reaches each thread by this signal, and spins for ever if one cannot be queued. Unasked, it is ignored.
	const perThreadSignal = 33
	if err := unix.Tgkill(unix.Getpid(), unix.Gettid(), perThreadSignal); errors.Is(err, unix.EAGAIN) {
		return os.NewSyscallError("tgkill", err)
	}
	if _, _, errno := syscall.AllThreadsSyscall(unix.SYS_CAPSET, uintptr(unsafe.Pointer(header)), uintptr(unsafe.Pointer(caps)), 0); errno != 0 {
		return os.NewSyscallError("capset", errno)
	}
	return nil
}

// Without runs f on a thread that has put a capability aside.
func Without(capability uint, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	header := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var all [2]unix.CapUserData
	if err := unix.Capget(header, &all[0]); err != nil {
		return os.NewSyscallError("capget", err)
	}
	fewer := all
	fewer[capability/32].Effective &^= 1 << (capability % 32)
	if err := unix.Capset(header, &fewer[0]); err != nil {
		return os.NewSyscallError("capset", err)
	}
	return errors.Join(f(), unix.Capset(header, &all[0]))
}
