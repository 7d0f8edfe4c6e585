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

func init() {
	register(
		Command{Name: "watchdogd", Daemon: true, Run: logged("watchdogd", runWatchdogd), Usage: `[INTERVAL [MARGIN]]
Feed the watchdog every INTERVAL seconds (10). A feed that is MARGIN seconds (10) late resets the machine.`},
		Command{Name: "netcfg", Daemon: true, Run: logged("netcfg", runNetcfg), Usage: netcfg.Usage},
	)
}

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

// positionalNumbers reads args into the first of values.
func positionalNumbers(args []string, lowest, highest int, values ...*int) error {
	if len(args) > len(values) {
		return ErrUsage
	}
	for i, arg := range args {
		n, err := strconv.Atoi(arg)
		if err != nil || n < lowest || n > highest {
			return fmt.Errorf("%w: %q is not a number from %d to %d", ErrUsage, arg, lowest, highest)
		}
		*values[i] = n
	}
	return nil
}

func runWatchdogd(log *klog.Logger, args []string) error {
	interval, margin := 10, 10
	if err := positionalNumbers(args, 0, 1<<20, &interval, &margin); err != nil {
		return err
	}
	return watchdogd.Run(log, max(interval, 1), max(margin, 1))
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
