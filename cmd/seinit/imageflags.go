package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/product"
)

// addImageFlags gives cmd the flags that describe an image, and returns the
// options that they and seinit.toml have filled in by the time that it runs. Progress goes to stderr.
func addImageFlags(cmd *cobra.Command) *image.Options {
	opts := &image.Options{Policy: "precompiled", Progress: os.Stderr}
	layouts := []string{"precompiled", "split", "monolithic"}
	flags := cmd.Flags()
	flags.StringVar(&opts.Board, "board", board.Default, "the `board`: "+strings.Join(board.Names(), ", ")+", or a folder with a board.toml")
	// An array, as a slice would split a folder's name at its commas.
	flags.StringArrayVar(&opts.Overlays, "overlay", nil, "a `folder` to copy over the image; its sepolicy/ joins the vendor policy (repeatable)")
	flags.StringArrayVar(&opts.Remove, "remove", nil, "leave the file or folder at this device `path` out of the image (repeatable)")
	flags.Var(oneOf{&opts.Policy, layouts}, "policy", "the policy's `layout`: "+strings.Join(layouts, ", "))
	flags.BoolVar(&opts.Release, "release", false, "build an image with no root console, which cannot be made permissive")
	flags.Var(product.VersionFlag{Options: opts}, "version", "the image's version, a whole `number`")
	flags.StringArrayVar(&opts.ADBKeys, "adb-key", nil, "start adbd, and let in the host whose adbkey.pub is `file` (repeatable)")
	flags.StringVar(&opts.AVBKey, "avb-key", "", "verify system and vendor at each boot, signed with the RSA key in this PEM `file`")
	flags.StringVar(&opts.AVBSigner, "avb-signer", "", "sign with this `program`, so that --avb-key need hold only the public key")
	flags.BoolVar(&opts.AB, "ab", false, "make two slots, for system updates; needs --avb-key")
	flags.StringArrayVar(&opts.TrustKeys, "trust-key", nil, "take the updates that the RSA key in this PEM `file` has signed, and not those of --avb-key (repeatable)")
	flags.StringVar(&opts.Kernel, "kernel", "", "the `path` of your own kernel: a .deb, a build tree, a folder or an image")
	flags.Var(oneOf{&opts.Debian, debian.Releases()}, "debian", "the `release` of Debian that the kernel and utilities come from: "+strings.Join(debian.Releases(), ", ")+" (default "+debian.Default+")")
	flags.StringVar(&opts.Packages, "packages", "", "use the Debian packages that a packages.lock `file` records")
	flags.BoolVar(&opts.Update, "update", false, "look for newer Debian packages")
	flags.StringVar(&opts.Android, "android", "", "use the unpacked Android tree in `ROOT`, with seinit as its init")
	flags.BoolVar(&opts.KeepInit, "keep-init", false, "with --android, leave the tree its own init")
	addProductFlag(cmd, opts)
	cmd.MarkFlagsMutuallyExclusive("android", "product")
	cmd.MarkFlagsMutuallyExclusive("packages", "update")
	cmd.MarkFlagsMutuallyExclusive("android", "policy")
	cmd.MarkFlagsMutuallyExclusive("android", "release")
	cmd.MarkFlagsMutuallyExclusive("android", "version")

	// These fail only for a flag that does not exist.
	_ = cmd.MarkFlagDirname("overlay")
	_ = cmd.MarkFlagDirname("android")
	_ = cmd.RegisterFlagCompletionFunc("board", cobra.FixedCompletions(board.Names(), cobra.ShellCompDirectiveDefault))
	_ = cmd.RegisterFlagCompletionFunc("policy", cobra.FixedCompletions(layouts, cobra.ShellCompDirectiveNoFileComp))
	_ = cmd.RegisterFlagCompletionFunc("debian", cobra.FixedCompletions(debian.Releases(), cobra.ShellCompDirectiveNoFileComp))
	return opts
}

// addProductFlag has cmd take from a seinit.toml what its flags leave open.
func addProductFlag(cmd *cobra.Command, opts *image.Options) {
	flags := cmd.Flags()
	dir := flags.String("product", "", "read the "+product.FileName+" in `DIR`, and not the one in the working folder; \"\" reads none")
	_ = cmd.MarkFlagDirname("product") // fails only for a flag that does not exist
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if _, err := os.Lstat(product.FileName); err == nil && !flags.Changed("product") && opts.Android == "" {
			*dir = "."
		}
		if *dir == "" {
			return nil
		}
		file, err := product.Load(*dir)
		if err != nil {
			return err
		}
		if !flags.Changed("board") {
			opts.Board = ""
		}
		if flags.Changed("ab") {
			file.Release.AB = opts.AB
		}
		// An update is for devices in the field, which run what [release] describes.
		if cmd.Name() == "ota" && !flags.Changed("release") && file.Release.AVBKey != "" {
			opts.Release = true
		}
		opts.Use(file, slices.Contains([]string{"run", "test", "audit", "sync", "bench", "trace"}, cmd.Name()))
		return nil
	}
}

// oneOf is a flag that takes one of a few words.
type oneOf struct {
	value   *string
	allowed []string
}

func (o oneOf) String() string { return *o.value }
func (o oneOf) Type() string   { return "string" }

func (o oneOf) Set(word string) error {
	if !slices.Contains(o.allowed, word) {
		return fmt.Errorf("want one of %s", strings.Join(o.allowed, ", "))
	}
	*o.value = word
	return nil
}
