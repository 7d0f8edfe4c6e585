package toolbox

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/seinit/seinit/internal/daemon/netcfg"
	"github.com/seinit/seinit/internal/daemon/watchdogd"
	"github.com/seinit/seinit/internal/linux/klog"
)

// logged gives a daemon the kernel's log. If init started it, its failure goes
// there too, since nobody reads its standard error.
func logged(name string, run func(*klog.Logger, []string) error) func([]string) error {
	return func(args []string) error {
		log := klog.Open(name)
		err := run(log, args)
		if err != nil && os.Getppid() == 1 {
			log.Errorf("%v", err)
		}
		return err
	}
}

func runWatchdogd(log *klog.Logger, args []string) (err error) {
	const longest = 1 << 20
	seconds := []int{10, 10} // the interval and the margin
	if len(args) > len(seconds) {
		return ErrUsage
	}
	for i, arg := range args {
		if seconds[i], err = strconv.Atoi(arg); err != nil || seconds[i] < 0 || seconds[i] > longest {
			return fmt.Errorf("%w: %q is not a number from 0 to %d", ErrUsage, arg, longest)
		}
	}
	return watchdogd.Run(log, max(seconds[0], 1), max(seconds[1], 1))
}

func runNetcfg(log *klog.Logger, args []string) error {
	switch {
	case len(args) == 0:
		return netcfg.List(os.Stdout)
	case len(args) == 1 && args[0] == "--serve":
		return netcfg.Serve(log)
	case len(args) == 1 && args[0] == "--tidy":
		return netcfg.Tidy(log)
	}
	err := netcfg.Apply(log, args[0], args[1:])
	if errors.Is(err, netcfg.ErrSyntax) {
		return fmt.Errorf("%w: %w", ErrUsage, err)
	}
	return err
}
