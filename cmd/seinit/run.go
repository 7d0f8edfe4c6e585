package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/qemu"
)

// runFailed is ssh's status for a failure that is not the command's.
const runFailed = exitStatus(255)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run [flags] [-- COMMAND...]",
		Short: "Boot an image in QEMU, to a console or for one command",
		Long: `Boot an image in QEMU and connect to its console. Ctrl-A x leaves.

With a command, run it in the guest's shell as ssh would, and power off. Its
input, output, error output and exit status are those of seinit. The status is
255 if the command could not be run to its end. If nothing of a shutdown would
be kept or seen, the power is simply cut.

If the same image has booted before with the same flags and data, the machine is
resumed from the end of that boot.`,
		Example: `  seinit run
  seinit run -- getenforce
  seinit run --overlay mine --forward 8080:80
  seinit run --overlay mine --data data.img -- 'ps -Z | grep mydaemon'`,
		Args: commandAfterDash,
	}
	img := addImageFlags(cmd)
	var opts qemu.Options
	flags := cmd.Flags()
	addAppendFlag(cmd, &opts)
	flags.StringVar(&img.Factory, "factory", "", "give the machine the files in `DIR` as its own, in /factory")
	flags.StringVar(&opts.Data, "data", "", "keep /data in `FILE`, an ext4 image that is created if missing")
	flags.StringArrayVar(&opts.Disks, "disk", nil, "attach the raw disk image `FILE` (repeatable)")
	flags.BoolVar(&opts.Net, "net", false, "add a network card that reaches only QEMU's DHCP server")
	flags.Func("forward", "lead a TCP port on 127.0.0.1 to one of the guest, as `HOST:GUEST` (repeatable; implies --net)", func(ports string) error {
		f, err := qemu.ParseForward(ports)
		opts.Forward = append(opts.Forward, f)
		return err
	})
	authorise := addADBFlag(flags, &opts)
	flags.BoolVar(&opts.Online, "online", false, "let the guest reach the host and the world (implies --net)")
	flags.Func("qemu", "give QEMU more `ARGS`, split at spaces (repeatable)", func(args string) error {
		opts.Args = append(opts.Args, strings.Fields(args)...)
		return nil
	})
	flags.IntVar(&opts.MemoryMiB, "memory", 0, "give the machine `MIB` of RAM")
	addColdFlag(cmd, &opts.Cold)
	flags.BoolVar(&opts.Privileged, "su", false, "run the command as root, in a domain that may do anything; the disk stays as it is")
	verbose := flags.BoolP("verbose", "v", false, "with a command, copy the console to standard error")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		opts.Image = qemu.ImageOf(*img)
		if err := authorise(); err != nil {
			return err
		}
		// A closed pipe must end in an error, not in death before the clean-up.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
		if len(args) == 0 && opts.Privileged {
			return usageError{errors.New("--su needs a command, after --")}
		} else if len(args) == 0 {
			return runConsole(cmd.Context(), opts)
		}
		if *verbose {
			opts.Console = os.Stderr
		}
		status, err := runCommand(cmd.Context(), opts, strings.Join(args, " "))
		switch {
		case err == nil:
			return exitStatus(status)
		case cmd.Context().Err() != nil:
			return cmd.Context().Err()
		case errors.Is(err, syscall.EPIPE):
			return exitStatus(128 + syscall.SIGPIPE)
		}
		fmt.Fprintf(os.Stderr, "%s: %v\n", cmd.CommandPath(), err)
		return runFailed
	}
	return cmd
}

func addAppendFlag(cmd *cobra.Command, opts *qemu.Options) {
	cmd.Flags().Func("append", "add `ARGS` to the kernel command line", func(args string) error { opts.Append += " " + args; return nil })
}

func addColdFlag(cmd *cobra.Command, cold *bool) {
	cmd.Flags().BoolVar(cold, "cold", false, "boot for real, and resume no saved machine")
}

func commandAfterDash(cmd *cobra.Command, args []string) error {
	if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
		return fmt.Errorf("unexpected %q: a command for the guest comes after --", args[0])
	}
	return nil
}

// newMachine makes the machine, and names the host ports that were left to it to choose.
func newMachine(ctx context.Context, opts qemu.Options) (*qemu.Machine, error) {
	m, err := qemu.New(ctx, opts)
	if err != nil {
		return nil, err
	}
	for i, f := range m.Forwards() {
		if opts.Forward[i].Host == 0 {
			fmt.Fprintf(os.Stderr, "%s leads to the guest's port %d.\n", f.Address(), f.Guest)
		}
	}
	return m, nil
}

func runConsole(ctx context.Context, opts qemu.Options) error {
	m, err := newMachine(ctx, opts)
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "Booting. To leave, press Ctrl-A and then x, or run `reboot -p`.")
	return errors.Join(m.Interact(ctx, os.Stdin, os.Stdout), m.Close())
}

func runCommand(ctx context.Context, opts qemu.Options, text string) (status int, err error) {
	// A boot that is stuck is just what the command may be meant to look into.
	opts.CompleteWithin = 30 * time.Second
	m, err := newMachine(ctx, opts)
	if err != nil {
		return 0, err
	}
	defer func() {
		if err != nil && opts.Console == nil && len(m.Log()) > 0 {
			err = fmt.Errorf("%w\nThe console's last lines:\n%s", err, strings.TrimSuffix(m.Tail(30), "\n"))
		}
		err = errors.Join(err, m.Close())
	}()
	booting, cancel := qemu.WithTimeout(ctx, qemu.DefaultTimeout+opts.CompleteWithin)
	defer cancel()
	if err := m.PowerOn(booting, qemu.WaitBoot); errors.Is(err, qemu.ErrIncomplete) {
		fmt.Fprintf(os.Stderr, "seinit run: %v; running the command anyway\n", err)
	} else if err != nil {
		return 0, err
	}
	if m.Resumed() && opts.Console != nil {
		fmt.Fprintln(os.Stderr, "seinit run: the machine was resumed; with --cold it boots for real")
	}
	status, err = m.Exec(ctx, qemu.Command{Text: text, Privileged: opts.Privileged, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Linger: true})
	if opts.Image.KeepInit && opts.Data == "" {
		return status, err // Android's init may never shut down without its hardware, and no disk is kept
	}
	if opts.Data == "" && opts.Disks == nil && opts.Console == nil && opts.Args == nil && opts.Forward == nil && !opts.Online {
		return status, err // nothing of a shutdown would be kept, or seen
	}
	return status, errors.Join(err, powerOff(ctx, m))
}

// powerOff shuts down even after Ctrl-C, so that /data is left clean. A second
// Ctrl-C ends this program, and QEMU with it.
func powerOff(ctx context.Context, m *qemu.Machine) error {
	err := m.PowerOff(context.WithoutCancel(ctx))
	if stopped, ok := errors.AsType[*qemu.StoppedError](err); ok && stopped.Stop != qemu.Panicked && stopped.Stop != qemu.PowerCut {
		return nil // the command took the machine down itself
	}
	return err
}
