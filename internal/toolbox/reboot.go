package toolbox

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/pkg/property"
)

func init() {
	register(
		Command{Name: "factory-reset", Usage: "\nAsk init to empty /data, and reboot.", Run: factoryReset},
		Command{Name: "reboot", Usage: "[-p] [REASON]\nAsk init to reboot, or with -p to power off.", Run: reboot},
		Command{Name: "poweroff", Usage: "[REASON]\nAsk init to power off.", Run: func(args []string) error {
			return reboot(append(args, "-p"))
		}},
	)
}

func reboot(args []string) error {
	opts, args, err := getopt(args, "p")
	if err != nil || len(args) > 1 {
		return cmp.Or(err, ErrUsage)
	}
	action := "reboot"
	if opts.has('p') {
		action = "shutdown"
	}
	var props property.Client
	if err := props.Set("sys.powerctl", action+","+cmp.Or(strings.Join(args, ""), "shell")); err != nil {
		return err
	}
	if opts.has('p') {
		return nil
	}
	return awaitReboot()
}

func factoryReset(args []string) error {
	if len(args) > 0 {
		return ErrUsage
	}
	var props property.Client
	if err := props.Set(factory.ResetProperty, "1"); err != nil {
		return err
	}
	return awaitReboot()
}

func awaitReboot() error {
	// What follows `reboot &&` in a script must not run on the way down.
	const timeout = 10 * time.Minute
	time.Sleep(timeout)
	return fmt.Errorf("init has not rebooted after %v", timeout)
}
