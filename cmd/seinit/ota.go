package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/updatefile"
)

func init() {
	register(func(root *cobra.Command) { root.AddCommand(newOTACommand(), newUpdateCommand()) })
}

func newOTACommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ota [BUILD] --avb-key FILE -o FILE",
		Short: "Make a signed system update",
		Long: `Make one signed file with the kernel, ramdisk, system and vendor of an image with
two slots, for the guest's "ota install" or for seinit update. The image is the one
that seinit build wrote to BUILD. Without BUILD it is built first, with --ab.

With --from, the file holds only what differs from the image that seinit build
wrote to that folder, and only a device that runs that image takes it.

A device refuses an update that unlocks it, or takes away a way by which the
next update could reach it, unless --allow names that change.`,
		Example: `  seinit ota v2 --avb-key key.pem -o full.ota
  seinit ota v2 --avb-key key.pem --from v1 -o small.ota
  seinit ota --avb-key key.pem --release --overlay mine --version 2 -o full.ota`,
		Args: cobra.MaximumNArgs(1),
	}
	opts := addImageFlags(cmd)
	out := cmd.Flags().StringP("output", "o", "", "the `file` to write")
	from := cmd.Flags().String("from", "", "the `folder` of the build that the devices run")
	unchecked := cmd.Flags().Bool("no-check", false, "do not run seinit check on the image")
	var allowed allowFlag
	cmd.Flags().Var(&allowed, "allow", "let the update make a `change` that is otherwise refused: "+allowWords()+" (repeatable)")
	_ = cmd.MarkFlagRequired("output")
	_ = cmd.MarkFlagRequired("avb-key")
	_ = cmd.MarkFlagDirname("from")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		opts.AB = true
		if err := updateFile.Check(*out); err != nil {
			return err
		}
		signer, err := opts.Signer(cmd.Context())
		if err != nil {
			return err
		}
		var base *updatefile.Slot
		if *from != "" {
			if base, err = updatefile.Open(*from, signer.Public()); err != nil {
				return err
			}
		}
		if len(args) == 0 {
			img, err := image.Build(cmd.Context(), *opts)
			if err == nil && !*unchecked {
				err = checkImage(cmd, img, opts, img.Root)
			}
			if err != nil {
				return err
			}
			args = []string{img.Slot}
		}
		target, err := updatefile.Open(args[0], signer.Public())
		if err != nil {
			return err
		}
		var data bytes.Buffer
		if err := updatefile.Write(&data, target, base, signer, allowed...); err != nil {
			return err
		}
		has, err := target.Traits()
		if err == nil {
			err = updateFile.Write(*out, data.Bytes())
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: version %d for %s, %d KiB\n", *out, target.RollbackIndex, target.Property(update.BoardProperty), (data.Len()+1023)/1024)
		if !has.Has(traits.Release) && base == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s is a debug update, with a root console: it was built without --release\n", *out)
		}
		return nil
	}
	return cmd
}

// allowFlag collects the traits that --allow lets an update lose.
type allowFlag traits.Set

func allowWords() string {
	var words []string
	for _, t := range traits.All() {
		words = append(words, t.Word())
	}
	return strings.Join(words, ", ")
}

func (a *allowFlag) String() string { return traits.Set(*a).String() }
func (*allowFlag) Type() string     { return "string" }

func (a *allowFlag) Set(words string) error {
	for word := range strings.SplitSeq(words, ",") {
		i := slices.IndexFunc(traits.All(), func(t traits.Trait) bool { return t.Word() == word })
		if i < 0 {
			return fmt.Errorf("want one of %s", allowWords())
		}
		*a = append(*a, traits.All()[i])
	}
	return nil
}

// checkUpdate reads a file to its end, since a device that is sent a bad one finds out only after it has begun to write.
func checkUpdate(file *os.File) error {
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return nil //nolint:nilerr // a pipe can be read only once
	}
	whole := io.NewSectionReader(file, 0, math.MaxInt64)
	m, err := update.ReadHead(whole, nil)
	if err != nil {
		return err
	}
	return m.CheckChunks(whole)
}

func newUpdateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "update FILE",
		Short: "Install a system update on a running board, over adb",
		Long: `Send a file from seinit ota to a board with two slots, which writes it to its
idle slot as it arrives. The board must have been built with --adb-key.`,
		Example: `  seinit update --reboot full.ota`,
		Args:    cobra.ExactArgs(1),
	}
	serial := addDeviceFlag(cmd)
	reboot := cmd.Flags().Bool("reboot", false, "then reboot, to try the new slot")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		if err := checkUpdate(file); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		device, err := adbclient.Find(cmd.Context(), *serial)
		if err != nil {
			return err
		}
		install, err := device.Start(cmd.Context(), `[ -e /system/bin/ota ] && exec ota install -; echo "the device was built without --ab" >&2; exit 1`)
		if err != nil {
			return err
		}
		defer install.Close()
		go func() {
			_, _ = io.CopyBuffer(install, struct{ io.Reader }{file}, make([]byte, 64<<10)) // the device says what it lacks
			_ = install.CloseInput()
		}()
		if _, err := io.Copy(cmd.OutOrStdout(), install); err != nil || !*reboot {
			return err
		}
		if _, err := device.Output(cmd.Context(), "setprop sys.powerctl reboot,update"); !errors.Is(err, adbclient.ErrLost) {
			return err
		}
		return nil
	}
	return cmd
}
