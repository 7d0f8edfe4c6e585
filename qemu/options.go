package qemu

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"
)

// Options describes a machine. The zero value is the default image in QEMU.
type Options struct {
	Image Image
	// Prepared, if set, is booted instead of building Image, of which only
	// Board then counts.
	Prepared *Prepared
	// Serial, if set, is the serial device of a real board that is already
	// flashed and powered. Nothing is then built or emulated.
	Serial string
	// ADB, if set, names such a board as `adb devices` does, to be reached through adb.
	ADB string
	// Baud is the speed of Serial, by default 115200.
	Baud int

	// Wait is how far PowerOn and Reboot follow the boot.
	Wait Wait
	// CompleteWithin, if not zero, scaled, limits WaitBoot's wait for sys.boot_completed
	// once the shell answers. PowerOn then returns ErrIncomplete, and the machine runs on.
	CompleteWithin time.Duration
	// Cold makes the first boot a real one, which is not saved either. Otherwise, with
	// WaitBoot, it is resumed if the same image, options, disks and QEMU have booted before.
	Cold bool
	// Privileged lets commands be privileged. The disk stays as it is, but the guest boots
	// with one more domain in its policy.
	Privileged bool
	// Append is added to the kernel command line.
	Append string
	// Data is a bare ext4 image that holds /data, and is created if missing.
	// Without it /data lasts until Close.
	Data string
	// DiskMiB, if not zero, is the size of the card that the image is put on.
	DiskMiB int
	// LossyDisk, if not zero, puts a cache in front of the disk. When the machine stops, some of the
	// writes that the guest has not flushed are lost, and some are torn. The number seeds the choice.
	LossyDisk uint64
	// Disks are raw images, attached with the serial numbers disk0, disk1, ...
	Disks []string
	// Hotplug adds the disk controller that Plug needs.
	Hotplug bool
	// Net adds a network card. It reaches QEMU's DHCP server and nothing else.
	Net bool
	// Forward lets the host reach ports of the guest. It implies Net, and has
	// the default image take an address by DHCP.
	Forward []Forward
	// ADBOverTCP has adbd listen on port 5555, which that of a release image does only when asked.
	ADBOverTCP bool
	// Online lets the guest reach the host and the world, and implies the same.
	Online bool
	// MemoryMiB, if not zero, replaces the board's size of RAM.
	MemoryMiB int
	// Args are further arguments of QEMU.
	Args []string
	// Console, if set, gets the console's text as it arrives.
	Console io.Writer
}

// Prepared names the files of an image that was made by other means. They are
// not written to. If it has no seinit shell, use WaitNone, the log and Monitor.
type Prepared struct {
	// Ramdisk, DeviceTree and Disk, a raw image, may each be empty. Without Kernel, the board's boot ROM reads the disk.
	Kernel, Ramdisk, DeviceTree, Disk string
	Cmdline                           string
}

// Wait is a point in the boot.
type Wait int

const (
	// WaitBoot is when the shell answers and sys.boot_completed is 1.
	WaitBoot Wait = iota
	// WaitShell is when the shell answers.
	WaitShell
	// WaitNone is when the power is on.
	WaitNone
)

// ErrIncomplete is wrapped by the error of a boot that Options.CompleteWithin has ended.
var ErrIncomplete = errors.New("the boot has not completed")

// A Stop is the way in which a machine stopped.
type Stop string

// A machine that reboots stays off until PowerOn, so that a failing boot is
// seen once and does not loop.
const (
	PoweredOff Stop = "poweroff"
	Rebooted   Stop = "reboot"
	Halted     Stop = "halt"
	Panicked   Stop = "panic"
	// PowerCut is also what is left when QEMU dies or a serial line goes away.
	PowerCut Stop = "powercut"
)

// A StoppedError is the error of whatever needed a machine that has stopped.
type StoppedError struct {
	Stop Stop
	// Detail is what QEMU said, if it failed.
	Detail string
}

func (e *StoppedError) Error() string {
	if e.Detail != "" {
		return e.Detail
	}
	return fmt.Sprintf("the machine stopped (%s)", e.Stop)
}

// DefaultTimeout, scaled, ends a wait whose context has no deadline.
const DefaultTimeout = 90 * time.Second

const scaleVariable = "SEINIT_TIMEOUT_SCALE"

func timeoutScale() (float64, error) {
	text := os.Getenv(scaleVariable)
	if text == "" {
		return 1, nil
	}
	if scale, err := strconv.ParseFloat(text, 64); err == nil && scale > 0 && scale <= 1000 {
		return scale, nil
	}
	return 1, fmt.Errorf("%s=%q: want a number above 0, up to 1000", scaleVariable, text)
}

// Scale multiplies d by $SEINIT_TIMEOUT_SCALE. New refuses a bad value of it.
func Scale(d time.Duration) time.Duration {
	scale, _ := timeoutScale()
	return time.Duration(float64(d) * scale)
}

type timeoutError time.Duration

func (e timeoutError) Error() string { return fmt.Sprintf("timed out after %v", time.Duration(e)) }
func (e timeoutError) Unwrap() error { return context.DeadlineExceeded }

// WithTimeout is context.WithTimeout of Scale(d), with an error that gives the
// length of the wait.
func WithTimeout(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, Scale(d), timeoutError(Scale(d)))
}

func bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return ctx, func() {}
	}
	return WithTimeout(ctx, DefaultTimeout)
}
