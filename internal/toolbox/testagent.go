package toolbox

import (
	"context"
	"os"

	"github.com/seinit/seinit/internal/instrument/testagent"
	"github.com/seinit/seinit/pkg/property"
)

func init() {
	register(Command{
		Name:  "testagent",
		Usage: "\nRun the commands that `seinit run` and `seinit test` send over this console, until Ctrl-C.",
		Run: func(args []string) error {
			if len(args) > 0 {
				return errUsage
			}
			var props property.Client
			return testagent.Agent{
				Shell: "/system/bin/sh",
				WaitProp: func(ctx context.Context, name, value string) error {
					if value == "*" {
						return waitUntilSet(ctx, &props, name)
					}
					return props.Wait(ctx, name, value)
				},
			}.ServeTerminal(os.Stdin, os.Stdout)
		},
	})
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
