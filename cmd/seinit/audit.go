package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/diagnose/compliance"
	"github.com/seinit/seinit/internal/host/output"
	"github.com/seinit/seinit/qemu"
)

func newAuditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit [flags] [-- COMMAND...]",
		Short: "Boot an image and check its SELinux as Android's compatibility suite does",
		Long: `Boot an image in QEMU, look at every process and file, and power off. It must be
enforcing, with no permissive domain, only PID 1 in the init domain, no user
process in the kernel domain, each service in its domain, no unlabeled file, no
generic device node, labels equal to file_contexts, no rule that breaks one of
seinit's protections, and no denial.

A command runs in the guest's shell first, to put the system to work. The exit
status is 0 if every check passes, and else 1.

A release image is audited with one change: its shell is root, and may see labels.`,
		Example: `  seinit audit
  seinit audit --overlay mine --log boot.log -- setprop ctl.start mydaemon`,
		Args: commandAfterDash,
	}
	img := addImageFlags(cmd)
	var opts qemu.Options
	flags := cmd.Flags()
	addAppendFlag(cmd, &opts)
	flags.StringVar(&opts.Data, "data", "", "keep /data in `FILE`, an ext4 image that is created if missing")
	addColdFlag(cmd, &opts.Cold)
	logFile := flags.String("log", "", "write the console to `FILE`, for seinit denials")
	asJSON := flags.Bool("json", false, "print an array of {check, passed, faults}")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if img.Android != "" {
			return usageError{errors.New("an audit needs seinit's own shell and toolbox, which --android replaces")}
		}
		opts.Image = qemu.ImageOf(*img)
		if *logFile != "" {
			f, err := output.ConsoleLog().Create(*logFile)
			if err != nil {
				return usageError{err}
			}
			defer f.Close()
			opts.Console = f
		}
		facts, err := bootAndGather(cmd.Context(), opts, strings.Join(args, " "))
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: looked at %d processes and %d files\n", cmd.CommandPath(), len(facts.Processes), facts.Examined)
		results := compliance.Judge(facts)
		if *asJSON {
			err = printJSONArray(cmd.OutOrStdout(), results)
		} else {
			err = compliance.Print(cmd.OutOrStdout(), results)
		}
		if err == nil && slices.ContainsFunc(results, func(r compliance.Result) bool { return !r.Passed }) {
			return exitStatus(1)
		}
		return err
	}
	return cmd
}

func bootAndGather(ctx context.Context, opts qemu.Options, command string) (facts *compliance.Facts, err error) {
	m, err := compliance.Boot(ctx, opts)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	if command != "" {
		status, err := m.Exec(ctx, qemu.Command{Text: command, Stdout: os.Stderr, Stderr: os.Stderr})
		if err == nil && status != 0 {
			err = fmt.Errorf("the command exited with status %d", status)
		}
		if err != nil {
			return nil, err
		}
	}
	return compliance.Gather(ctx, m)
}
