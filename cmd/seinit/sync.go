package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/internal/host/devsync"
	"github.com/seinit/seinit/internal/host/image"
)

func newSyncCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sync [flags]",
		Short: "Bring a running guest or board up to date, over adb",
		Long: `Give a running debug image the files and the policy that a build with these
flags would have, and restart the services that the changes affect. Files that
such a build would lack are removed, but an overlay that is left out is taken for
a slip. It says when only a reboot will do.

The device must have been started with seinit run --adb, or built with --adb-key.`,
		Example: `  seinit run --overlay mine --adb 5555      # in one terminal
  seinit sync --overlay mine --adb 5555     # in another, after each edit
  seinit sync --overlay mine --board udoo --restart myd`,
		Args: cobra.NoArgs,
	}
	img := addImageFlags(cmd)
	var opts devsync.Options
	flags := cmd.Flags()
	serial := addDeviceFlag(cmd)
	flags.StringArrayVar(&opts.Restart, "restart", nil, "also restart the service `NAME` (repeatable)")
	flags.StringArrayVar(&opts.Drop, "drop", nil, "remove the files of the overlay `NAME`, which the device was built with (repeatable)")
	flags.BoolVarP(&opts.DryRun, "dry-run", "n", false, "say what would be done, and change nothing")
	reboot := flags.Bool("reboot", false, "reboot the device if only that will do")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := img.CanSync(); err != nil {
			return usageError{err}
		}
		ctx, out := cmd.Context(), &watchedWriter{Writer: cmd.OutOrStdout()}
		opts.Out = out
		opts.Gather = func(ctx context.Context) (*image.Contents, error) { return image.Gather(ctx, *img) }
		device, err := adbclient.Find(ctx, *serial)
		if err != nil {
			return err
		}
		result, err := syncDevice(ctx, device, opts)
		if err != nil {
			return err
		}
		reportSync(out, result)
		if !out.written {
			fmt.Fprintln(out, device.Serial, "is up to date")
		}
		if *reboot && len(result.Reboot) > 0 && !opts.DryRun {
			fmt.Fprintln(out, "rebooting")
			if _, err := device.Output(ctx, "setprop sys.powerctl reboot,adb"); !errors.Is(err, adbclient.ErrLost) {
				return err
			}
		} else if len(result.Failed) > 0 {
			return fmt.Errorf("%s; `adb logcat -d` may say why", printable.Quote(strings.Join(result.Failed, "; ")))
		}
		return nil
	}
	return cmd
}

func syncDevice(ctx context.Context, device adbclient.Device, opts devsync.Options) (devsync.Result, error) {
	agent, err := device.Start(ctx, devsync.Command)
	if err != nil {
		return devsync.Result{}, err
	}
	defer agent.Close()
	result, err := devsync.Run(ctx, agent, opts)
	if ctx.Err() != nil {
		err = ctx.Err()
	}
	return result, err
}

func reportSync(out io.Writer, result devsync.Result) {
	if len(result.Reboot) > 0 {
		fmt.Fprintln(out, "only a reboot (`adb reboot`) will put these to use:")
		for _, name := range result.Reboot {
			fmt.Fprintln(out, " ", printable.Quote(name))
		}
	}
	if len(result.Flash) > 0 {
		fmt.Fprintf(out, "only a new image (`seinit run`, or `build` and `flash`) will change %s\n", strings.Join(result.Flash, ", "))
	}
}

type watchedWriter struct {
	io.Writer
	written bool
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.written = true
	return w.Writer.Write(p)
}
