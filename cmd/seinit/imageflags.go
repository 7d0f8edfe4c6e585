package main

import (
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/product"
)

// addImageFlags gives cmd the flags that describe an image, and returns the
// options that they and seinit.toml have filled in by the time that it runs. Progress goes to stderr.
func addImageFlags(cmd *cobra.Command) *image.Options {
	opts := &image.Options{Board: board.Default, Policy: "precompiled", Progress: os.Stderr}
	opts.AddFlags(cmd.Flags(), func(path string) string { return path })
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
	_ = cmd.RegisterFlagCompletionFunc("policy", cobra.FixedCompletions(product.Layouts(), cobra.ShellCompDirectiveNoFileComp))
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
