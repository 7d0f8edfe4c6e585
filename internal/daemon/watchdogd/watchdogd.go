// Package watchdogd keeps the hardware watchdog from resetting a living system.
package watchdogd

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/property"
)

// endingProperty is set by watchdogd.rc.
const endingProperty = "watchdogd.shutting_down"

// Run feeds the watchdog every interval seconds, and has it reset the machine
// if a feed is margin seconds late. It waits for a watchdog whose driver has yet
// to be loaded, and returns only with an error.
func Run(log *klog.Logger, interval, margin int) error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return os.NewSyscallError("inotify_init", err)
	}
	newNodes := os.NewFile(uintptr(fd), "inotify")
	if _, err := unix.InotifyAddWatch(fd, "/dev", unix.IN_CREATE); err != nil {
		return os.NewSyscallError("watch /dev", err)
	}
	failed, off := make(chan error), awaitPowerOff()
	go func() {
		taken := map[string]bool{}
		for buffer := make([]byte, 4096); ; {
			devices, hardware := choose("/")
			for _, device := range devices {
				if !taken[device] {
					taken[device] = true
					go func() { failed <- feed(log, device, interval, margin, off) }()
				}
			}
			if hardware {
				failed <- newNodes.Close()
				return
			} else if _, err := newNodes.Read(buffer); err != nil {
				failed <- err
			}
		}
	}()
	for {
		// Ending would leave the others unfed, and change nothing about this one.
		if err := <-failed; errors.Is(err, unix.EBUSY) {
			log.Warnf("%v; leaving it to the program that has it", err)
		} else if err != nil {
			return err
		}
	}
}

// choose returns the board's first watchdog or, failing that, those that hang on no hardware, such as softdog.
// /dev/watchdog is whichever driver was loaded first, and in a trial boot that is softdog.
func choose(root string) (devices []string, hardware bool) {
	nodes, _ := filepath.Glob(filepath.Join(root, "dev/watchdog*"))
	for _, node := range nodes {
		name := filepath.Base(node)
		if name == "watchdog0" {
			continue // it is also /dev/watchdog, which is all that an old driver has
		} else if name == "watchdog" {
			name = "watchdog0"
		}
		if _, err := os.Stat(filepath.Join(root, "sys/devices/virtual/watchdog", name)); err != nil {
			return []string{node}, true
		}
		devices = append(devices, node)
	}
	return devices, false
}

func feed(log *klog.Logger, device string, interval, margin int, off <-chan struct{}) error {
	f, err := os.OpenFile(device, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := unix.IoctlSetPointerInt(int(f.Fd()), unix.WDIOC_SETTIMEOUT, interval+margin); err != nil {
		log.Warnf("the driver refuses a timeout of %d s: %v", interval+margin, err)
	}
	// A driver may also take the request and round it.
	period := time.Duration(interval) * time.Second
	if timeout, err := unix.IoctlGetUint32(int(f.Fd()), unix.WDIOC_GETTIMEOUT); err != nil {
		log.Warnf("the driver does not tell its timeout (%v): feeding it every %v", err, period)
	} else {
		period = fit(interval, margin, int(timeout))
		log.Infof("feeding %s every %v; its timeout is %d s", device, period, timeout)
	}
	for food := byte(0); ; {
		if _, err := f.Write([]byte{food}); err != nil {
			return err
		}
		select {
		case <-time.After(period):
		case <-off:
			// After this byte the watchdog stops when init, as its last step, kills us. A board
			// that cannot cut its own power would otherwise start again. A reboot stays guarded.
			food, off = 'V', nil
		}
	}
}

// awaitPowerOff returns a channel that is closed when the system begins to power off.
func awaitPowerOff() <-chan struct{} {
	off := make(chan struct{})
	go func() {
		var props property.Client
		// Without properties the watchdog only stays armed.
		if props.Wait(context.Background(), endingProperty, "1") == nil {
			if request, _ := props.Get("sys.powerctl"); strings.HasPrefix(request, "shutdown") {
				close(off)
			}
		}
	}()
	return off
}

// fit returns the time between feeds for the timeout that the driver has.
func fit(interval, margin, timeout int) time.Duration {
	if timeout > margin {
		return time.Duration(min(interval, timeout-margin)) * time.Second
	}
	return min(time.Duration(interval)*time.Second, time.Duration(max(timeout, 1))*time.Second/2)
}
