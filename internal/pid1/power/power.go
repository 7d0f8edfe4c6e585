// Package power reads the values of sys.powerctl, and takes the last step of a
// shutdown: telling the boot loader and the kernel.
package power

import (
	"errors"
	"os"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
)

// Request is "shutdown[,REASON...]" or "reboot[,TARGET[,DETAIL...]]".
type Request struct {
	Reboot bool
	Words  []string // after the verb
}

// Parse reads a value of sys.powerctl.
func Parse(command string) (Request, error) {
	if err := rc.CheckPowerctl(command); err != nil {
		return Request{}, err
	}
	words := strings.Split(command, ",")
	return Request{words[0] == "reboot", slices.DeleteFunc(words[1:], func(w string) bool { return w == "" })}, nil
}

func (r Request) first() string {
	if len(r.Words) == 0 {
		return ""
	}
	return r.Words[0]
}

// Thermal reports whether the board is too hot to take its time.
func (r Request) Thermal() bool { return !r.Reboot && r.first() == "thermal" }

// Reason spells the request as Android keeps it in persist.sys.boot.reason.
func (r Request) Reason() string {
	switch {
	case !r.Reboot:
		return strings.Join(append([]string{"shutdown"}, r.Words...), ",")
	case slices.Contains([]string{"recovery", "bootloader", "cold", "hard", "warm"}, r.first()):
		return strings.Join(r.Words, ",")
	}
	return strings.Join(append([]string{"reboot"}, r.Words...), ",")
}

// Target is what the kernel passes on to the board's restart handler.
func (r Request) Target() string {
	words := slices.Clone(r.Words)
	switch r.first() {
	case "fastboot": // the one in recovery exists for dynamic partitions
		words[0] = "bootloader"
	case "sideload", "sideload-auto-reboot":
		words[0] = "recovery"
	}
	return strings.Join(words, ",")
}

// The head of the misc partition: a command for the boot loader, a status, and
// arguments for recovery.
const (
	commandSize  = 32
	recoveryAt   = 64
	recoverySize = 768
)

// Message returns what the boot loader has to be told, if anything.
func (r Request) Message() (command, recovery string) {
	switch target := r.first(); {
	case !r.Reboot:
	case target == "bootloader" || target == "fastboot":
		return "bootonce-bootloader", ""
	case target == "recovery":
		return "boot-recovery", ""
	case target == "sideload" || target == "sideload-auto-reboot":
		return "boot-recovery", "recovery\n--" + strings.ReplaceAll(target, "-", "_") + "\n"
	case slices.Contains(r.Words, "quiescent"):
		return "boot-quiescent", ""
	}
	return "", ""
}

// WriteMessage leaves a message in the misc partition. A command that is
// already pending, such as an update's, is kept unless there are new arguments.
func WriteMessage(device, command, recovery string) error {
	// Android's policy lets init write here, and read only as any block device.
	pending := make([]byte, 1)
	if f, err := os.Open(device); err == nil {
		_, _ = f.Read(pending)
		_ = f.Close()
	}
	if pending[0] != 0 && pending[0] != 0xff && recovery == "" {
		return nil
	}
	f, err := os.OpenFile(device, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	head := make([]byte, commandSize)
	if recovery != "" {
		head = make([]byte, recoveryAt+recoverySize)
		copy(head[recoveryAt:], recovery)
	}
	copy(head, command)
	_, err = f.Write(head)
	return errors.Join(err, f.Sync(), f.Close())
}

// Now restarts the machine or cuts its power, without syncing. It returns only
// if the kernel refuses.
func (r Request) Now() error {
	if !r.Reboot {
		return os.NewSyscallError("reboot", unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF))
	}
	target := append([]byte(r.Target()), 0)
	magic, command := uint32(unix.LINUX_REBOOT_MAGIC1), uint32(unix.LINUX_REBOOT_CMD_RESTART2)
	_, _, errno := unix.Syscall6(unix.SYS_REBOOT, uintptr(magic), unix.LINUX_REBOOT_MAGIC2, uintptr(command), uintptr(unsafe.Pointer(&target[0])), 0, 0)
	return os.NewSyscallError("reboot", errno)
}
