package main

import (
	"errors"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/qemu"
)

// addADBFlag adds --adb. Its result authorises the user's key, once opts has its image.
func addADBFlag(flags *pflag.FlagSet, opts *qemu.Options) (authorise func() error) {
	flags.Func("adb", "start adbd, and lead `PORT` on 127.0.0.1 to it; it takes your own adb key, unless --adb-key is given", func(text string) error {
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil {
			return errors.New("want a TCP port, such as 5555, or 0 for any free one")
		}
		opts.ADBOverTCP = true
		opts.Forward = append(opts.Forward, qemu.Forward{Host: uint16(port), Guest: adb.Port})
		return nil
	})
	return func() error {
		if !flags.Changed("adb") || len(opts.Image.ADBKeys) > 0 {
			return nil
		}
		key, err := adbclient.UserKey()
		opts.Image.ADBKeys = []string{key}
		return err
	}
}

// addDeviceFlag adds the --adb of the commands that reach a running device.
func addDeviceFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("adb", "s", "", "the `DEVICE`: a serial number of adb, HOST:PORT, or a port on 127.0.0.1 (default $ANDROID_SERIAL, or the only one)")
}
