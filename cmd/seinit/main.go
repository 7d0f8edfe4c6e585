// Command seinit builds, boots, tests and checks seinit images on a host.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

// exitStatus ends a command with that status and no further message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// usageError is a misuse that a command finds for itself. It exits with status 2.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// version is set by the Makefile.
var version string

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "seinit",
		Short:         "Build, boot, test and check systems that run seinit",
		Example:       "  seinit run -- getenforce",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = cmp.Or(version, info.Main.Version, "(devel)")
	}
	root.AddCommand(
		newNewCommand(), newBuildCommand(), newRunCommand(), newTestCommand(), newSyncCommand(), newFlashCommand(), newOTACommand(), newUpdateCommand(),
		newCheckCommand(), newDenialsCommand(), newAuditCommand(), newLabelCommand(), newPolicyCommand(), newTraceCommand(), newBenchCommand(), newCompletionCommand(),
	)
	return root
}

func main() { os.Exit(execute()) }

func execute() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	// A second signal ends a command that is not watching ctx.
	context.AfterFunc(ctx, stop)

	root := newRoot()
	started := false // until a command starts, an error is one of usage
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return 128 + int(syscall.SIGINT)
	}
	fmt.Fprintf(os.Stderr, "%s: %v\n", cmd.CommandPath(), err)
	if _, misuse := errors.AsType[usageError](err); misuse || !started {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return 2
	}
	return 1
}
