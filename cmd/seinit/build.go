package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/image"
)

func newBuildCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "build [-o DIR]",
		Short: "Build a bootable image",
		Long: `Build a bootable image, and check it as seinit check does. It needs no root.
DIR gets:

  disk.img       the disk, or SD card
  kernel, ramdisk.img, cmdline
                 what a boot loader needs, if the disk has none of its own
  root/          the image's files, for seinit check, label and denials
  packages.lock  the versions and hashes of the Debian packages used
  vbmeta.img, system.img, vendor.img, boot.img
                 with --avb-key: the signed partitions, for avbtool and seinit ota
  sbom.cdx.json, licenses/
                 with --release: what the image holds, and its licence texts

It replaces only what an earlier build wrote, and only if the new image is sound.`,
		Example: `  seinit build -o image
  seinit build --release          # in a folder with a seinit.toml
  seinit build --board udoo --overlay my-device --release -o card`,
		Args: cobra.NoArgs,
	}
	opts := addImageFlags(cmd)
	out := cmd.Flags().StringP("output", "o", "", "the `folder` to write to; for a product, by default its out/debug or out/release")
	unchecked := cmd.Flags().Bool("no-check", false, "do not run seinit check on the image")
	_ = cmd.MarkFlagDirname("output")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *out == "" && opts.Product == nil {
			return usageError{errors.New(`required flag(s) "output" not set`)}
		} else if *out == "" {
			*out = filepath.Join(opts.Product.Dir, "out", map[bool]string{false: "debug", true: "release"}[opts.Release])
		}
		img, err := image.Build(cmd.Context(), *opts)
		if err != nil {
			return err
		}
		// A faulty image is written only if it takes no other's place.
		root, fate := filepath.Join(*out, "root"), "the image was written"
		if _, err := os.Lstat(filepath.Join(*out, "disk.img")); err == nil {
			root, fate = img.Root, *out+" is left as it was"
		} else if err := img.Export(*out); err != nil {
			return err
		}
		if !*unchecked {
			if err := checkImage(cmd, img, opts, root); err != nil {
				return fmt.Errorf("%w (%s)", err, fate)
			}
		}
		if root == img.Root {
			if err := img.Export(*out); err != nil {
				return err
			}
		}
		if img.Caveat != "" {
			fmt.Fprintln(cmd.ErrOrStderr(), "note:", img.Caveat)
		}
		fmt.Fprintln(cmd.OutOrStdout(), filepath.Join(*out, "disk.img"))
		return nil
	}
	return cmd
}
