package testagent

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/instrument/channel"
	"github.com/seinit/seinit/internal/linux/resume"
	"github.com/seinit/seinit/internal/toolbox"
	"github.com/seinit/seinit/pkg/property"
	"github.com/seinit/seinit/pkg/selinux"
)

// Command is the agent as a command of the toolbox. Every image has it, since a
// board that is tested over its serial line runs the image that it would ship.
var Command = toolbox.Command{
	Name:  "testagent",
	Usage: "\nRun the commands that `seinit run` and `seinit test` send over this console, until Ctrl-C.",
	Run:   runCommand,
}

const shell = "/system/bin/sh"

func runCommand(args []string) error {
	switch {
	case len(args) == 1 && args[0] == channel.LogArgument:
		return followLog(os.Stdin, os.Stdout)
	case len(args) == 2 && args[0] == channel.SuArgument:
		// The image's own copy has no right to these.
		if err := cmp.Or(syscall.Setresuid(0, 0, 0), syscall.Setresgid(0, 0, 0)); err != nil {
			return err
		}
		return syscall.Exec(shell, []string{"sh", "-c", args[1]}, os.Environ())
	case len(args) > 0:
		return toolbox.ErrUsage
	}
	var props property.Client
	return Agent{Shell: shell, Builtins: map[channel.Kind]func(context.Context, string, io.Writer) error{
		channel.WaitProp: func(ctx context.Context, text string, _ io.Writer) error {
			name, value, _ := strings.Cut(text, "=")
			if value == "*" {
				return waitUntilSet(ctx, &props, name)
			}
			return props.Wait(ctx, name, value)
		},
		channel.GetProp: func(_ context.Context, name string, stdout io.Writer) error {
			value, err := props.Get(name)
			if err == nil {
				_, err = io.WriteString(stdout, value)
			}
			return err
		},
		channel.SetProp: func(_ context.Context, text string, _ io.Writer) error {
			name, value, _ := strings.Cut(text, "=")
			return props.Set(name, value)
		},
		channel.Sync:    func(context.Context, string, io.Writer) error { syscall.Sync(); return nil },
		channel.Resumed: resumed, channel.LastOutput: lastOutput,
	}}.ServeTerminal(os.Stdin, os.Stdout)
}

func resumed(_ context.Context, text string, stdout io.Writer) error {
	// In another domain, asking might leave a denial that a plain boot does not have.
	if own, _ := selinux.Context(); selinux.Type(own) != "shell" {
		return errors.New("the console is not in the shell's domain")
	}
	request, err := hex.DecodeString(text)
	if err == nil {
		err = resume.Ask(request)
	}
	if err != nil {
		return err
	}
	id, err := os.ReadFile(resume.BootIDFile)
	if err == nil {
		_, err = stdout.Write(id)
	}
	return err
}

func lastOutput(_ context.Context, service string, stdout io.Writer) error {
	lines, err := toolbox.LastLines(20, "")
	if err == nil {
		_, err = stdout.Write(lines[service])
	}
	return err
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
