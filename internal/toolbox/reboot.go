package toolbox

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/factory"
)

func reboot(args []string) error {
	opts, args, err := getopt(args, "p")
	if err != nil || len(args) > 1 {
		return cmp.Or(err, ErrUsage)
	}
	reason := cmp.Or(strings.Join(args, ""), "shell")
	if opts.has('p') {
		return props.Set("sys.powerctl", "shutdown,"+reason)
	}
	return rebootBy("sys.powerctl", "reboot,"+reason)
}

func factoryReset(args []string) error {
	if len(args) > 0 {
		return ErrUsage
	}
	return rebootBy(factory.ResetProperty, "1")
}

// rebootBy sets a property that has init reboot, and waits for that.
func rebootBy(name, value string) error {
	if err := props.Set(name, value); err != nil {
		return err
	}
	// What follows `reboot &&` in a script must not run on the way down.
	const timeout = 10 * time.Minute
	time.Sleep(timeout)
	return fmt.Errorf("init has not rebooted after %v", timeout)
}
