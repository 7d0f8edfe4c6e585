package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/updatefile"
)

func init() {
	register(func(root *cobra.Command) { root.AddCommand(newOTACommand(), newUpdateCommand()) })
}

func newOTACommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ota --avb-key FILE -o FILE",
		Short: "Make a signed system update",
		Long: `Make one signed file with the kernel, ramdisk, system and vendor of an image with
two slots, for the guest's "ota install" or for seinit update. It implies --ab.

With --from, the file holds only what differs from the image that seinit build
wrote to that folder, and only a device that runs that image takes it.`,
		Example: `  seinit ota --avb-key key.pem --overlay mine --version 2 -o full.ota
  seinit ota --avb-key key.pem --overlay mine --version 2 --from v1 -o small.ota`,
		Args: cobra.NoArgs,
	}
	opts := addImageFlags(cmd)
	out := cmd.Flags().StringP("output", "o", "", "the `file` to write")
	from := cmd.Flags().String("from", "", "the `folder` of the build that the devices run")
	unchecked := cmd.Flags().Bool("no-check", false, "do not run seinit check on the image")
	_ = cmd.MarkFlagRequired("output")
	_ = cmd.MarkFlagRequired("avb-key")
	_ = cmd.MarkFlagDirname("from")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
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
		img, err := image.Build(cmd.Context(), *opts)
		if err == nil && !*unchecked {
			err = checkImage(cmd, img, opts, img.Root)
		}
		if err != nil {
			return err
		}
		target, err := updatefile.Open(img.Slot, signer.Public())
		if err != nil {
			return err
		}
		var data bytes.Buffer
		if err := updatefile.Write(&data, target, base, signer); err != nil {
			return err
		}
		if err := updateFile.Write(*out, data.Bytes()); err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: version %d for %s, %d KiB\n", *out, opts.ImageVersion(), img.Board.Name, (data.Len()+1023)/1024)
		return nil
	}
	return cmd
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
