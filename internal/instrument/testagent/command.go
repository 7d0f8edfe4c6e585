package testagent

import (
	"context"
	"os"

	"github.com/seinit/seinit/internal/toolbox"
	"github.com/seinit/seinit/pkg/property"
)

// Command is the agent as a command of the toolbox. Every image has it, since a
// board that is tested over its serial line runs the image that it would ship.
var Command = toolbox.Command{
	Name:  "testagent",
	Usage: "\nRun the commands that `seinit run` and `seinit test` send over this console, until Ctrl-C.",
	Run:   runCommand,
}

func runCommand(args []string) error {
	if len(args) == 1 && args[0] == LogArgument {
		return followLog(os.Stdin, os.Stdout)
	} else if len(args) > 0 {
		return toolbox.ErrUsage
	}
	var props property.Client
	return Agent{
		Shell: "/system/bin/sh",
		WaitProp: func(ctx context.Context, name, value string) error {
			if value == "*" {
				return waitUntilSet(ctx, &props, name)
			}
			return props.Wait(ctx, name, value)
		},
	}.ServeTerminal(os.Stdin, os.Stdout)
}

func waitUntilSet(ctx context.Context, props *property.Client, name string) error {
	changes := props.Watch(ctx) // before the first look, so that no set falls between
	if value, err := props.Get(name); err != nil || value != "" {
		return err
	}
	for p, err := range changes {
		if err != nil || p.Name == name && p.Value != "" {
			return err
		}
	}
	return ctx.Err()
}
