package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/seinit/seinit/internal/host/measure/tracereport"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/qemu"
)

func newTraceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace [LOG]",
		Short: "Show where the time of a boot went",
		Long: `Boot an image in QEMU and print its stages and its slowest actions, commands and
services. Write the whole timeline as trace.svg, and as trace.json for Perfetto.

With LOG (- is standard input), read the console or dmesg of a board that was
booted with androidboot.init_trace=1 printk.devkmsg=on instead.`,
		Example: `  seinit trace
  seinit trace --android firmware/ -o slow-boot
  seinit trace console.log`,
		Args: cobra.MaximumNArgs(1),
	}
	img := addImageFlags(cmd)
	var opts qemu.Options
	flags := cmd.Flags()
	addAppendFlag(cmd, &opts)
	dir := flags.StringP("output", "o", "boot-trace", "write the two files in this `folder`")
	top := flags.Int("top", 10, "list the `N` slowest of each kind")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		flags.Visit(func(f *pflag.Flag) {
			if len(args) == 1 && f.Name != "output" && f.Name != "top" {
				err = usageError{errors.New("--" + f.Name + " describes a boot, and with a LOG nothing is booted")}
			}
		})
		name, log := "the console", ""
		switch {
		case err != nil:
		case *top < 1:
			err = usageError{errors.New("--top must be above 0")}
		case img.KeepInit:
			err = usageError{errors.New("--keep-init does not apply: only seinit records a trace")}
		case len(args) == 0:
			opts.Image = qemu.ImageOf(*img)
			log, err = tracereport.Record(cmd.Context(), opts)
		default:
			name = args[0]
			log, err = readTraceLog(name, cmd.InOrStdin())
		}
		if err != nil {
			return err
		}
		t, lost, err := tracereport.Parse(log)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if lost > 0 {
			cmd.PrintErrf("%s lacks %d of the trace's %d lines; for dmesg, boot with a larger log_buf_len\n", name, lost, lost+len(t))
		}
		if err := errors.Join(t.WriteTables(cmd.OutOrStdout(), *top), saveTrace(t, *dir)); err != nil {
			return err
		}
		cmd.PrintErrf("\nWrote %s and %s\n", filepath.Join(*dir, "trace.svg"), filepath.Join(*dir, "trace.json"))
		return nil
	}
	return cmd
}

func readTraceLog(name string, stdin io.Reader) (string, error) {
	if name != "-" {
		f, err := os.Open(name)
		if err != nil {
			return "", err
		}
		defer f.Close()
		stdin = f
	}
	data, err := io.ReadAll(io.LimitReader(stdin, source.MaxSize+1))
	if err != nil {
		return "", err
	}
	text, err := source.Decode(name, data)
	if err != nil && len(data) <= source.MaxSize {
		// A serial line gives NUL bytes when the board resets.
		return source.Decode(name, bytes.ReplaceAll(data, []byte{0}, nil))
	}
	return text, err
}

func saveTrace(t tracereport.Trace, dir string) error {
	var picture, events bytes.Buffer
	if err := errors.Join(t.WriteSVG(&picture), t.WritePerfetto(&events), os.MkdirAll(dir, 0o777)); err != nil {
		return err
	}
	svg, json := filepath.Join(dir, "trace.svg"), filepath.Join(dir, "trace.json")
	if err := errors.Join(pictureFile.Check(svg), perfettoFile.Check(json)); err != nil {
		return err
	}
	return errors.Join(pictureFile.Write(svg, picture.Bytes()), perfettoFile.Write(json, events.Bytes()))
}
