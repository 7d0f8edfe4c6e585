// Package watchdogd keeps the hardware watchdog from resetting a living system.
package watchdogd

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

const device = "/dev/watchdog"

// Run feeds the watchdog every interval seconds, and has it reset the machine
// if a feed is margin seconds late. It never disarms it, so that a shutdown
// that hangs ends in a reset too. Run returns only with an error.
func Run(log *klog.Logger, interval, margin int) error {
	f, err := os.OpenFile(device, os.O_WRONLY, 0)
	if err != nil {
		return fmt.Errorf("%w; is the watchdog's driver loaded?", err)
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
	for {
		if _, err := f.Write([]byte{0}); err != nil {
			return err
		}
		time.Sleep(period)
	}
}

// fit returns the time between feeds for the timeout that the driver has.
func fit(interval, margin, timeout int) time.Duration {
	if timeout > margin {
		return time.Duration(min(interval, timeout-margin)) * time.Second
	}
	return min(time.Duration(interval)*time.Second, time.Duration(max(timeout, 1))*time.Second/2)
}
