package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/policybuild"
)

func newPolicyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "policy [--overlay DIR] -o FILE",
		Short:   "Compile the SELinux policy, and make keys and updates",
		Example: "  seinit policy --overlay my-board -o sepolicy",
		Args:    cobra.NoArgs,
	}
	flags := addPolicyFlags(cmd)
	output := addOutputFlag(cmd, "write the binary policy to `FILE`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		p, err := buildPolicy(cmd, flags)
		if err != nil {
			return err
		}
		return policyFile.Write(*output, p.Binary)
	}
	cmd.AddCommand(policySourcesCommand(), policyKeygenCommand(), policyBundleCommand(), policyVerifyCommand())
	return cmd
}

func policySourcesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sources -o OVERLAY",
		Short: "Write out the platform's policy sources, to read or to edit",
		Long: "Write the platform's policy sources to OVERLAY/sepolicy. Given as an overlay, that copy\n" +
			"takes the place of the built-in one, so rules can be taken away as well as added.",
		Example: "  seinit policy sources -o my-platform",
		Args:    cobra.NoArgs,
	}
	output := addOutputFlag(cmd, "the `OVERLAY` folder to write to")
	cmd.RunE = func(*cobra.Command, []string) error {
		sources, err := policybuild.BuiltinFiles()
		if err != nil {
			return err
		}
		// Half a platform would spoil the overlay, so nothing is written unless all can be.
		dir := filepath.Join(*output, "sepolicy")
		for _, name := range slices.Sorted(maps.Keys(sources)) {
			if _, absent := os.Lstat(filepath.Join(dir, name)); absent == nil {
				return fmt.Errorf("%s exists, and sources are never overwritten", filepath.Join(dir, name))
			}
		}
		return image.WriteFiles(dir, sources)
	}
	return cmd
}

func addOutputFlag(cmd *cobra.Command, usage string) *string {
	output := cmd.Flags().StringP("output", "o", "", usage)
	_ = cmd.MarkFlagRequired("output") // fails only for a flag that does not exist
	return output
}

// addPolicyFlags adds those of an image's flags that its policy depends on.
func addPolicyFlags(cmd *cobra.Command) *image.Options {
	f := new(image.Options)
	cmd.Flags().StringVar(&f.Board, "board", board.Default, "add the rules of a `board`: "+strings.Join(board.Names(), ", ")+", or a folder")
	cmd.Flags().StringArrayVar(&f.Overlays, "overlay", nil, "add the sepolicy/ folder of `DIR` (repeatable)")
	cmd.Flags().BoolVar(&f.Release, "release", false, "build the policy of a release image")
	addProductFlag(cmd, f)
	return f
}

func buildPolicy(cmd *cobra.Command, f *image.Options) (*policybuild.Policy, error) {
	p, err := image.Policy(cmd.Context(), *f)
	if err != nil {
		return nil, err
	}
	for _, dir := range f.Overlays {
		if info, err := os.Stat(filepath.Join(dir, "sepolicy")); err != nil || !info.IsDir() {
			fmt.Fprintf(cmd.ErrOrStderr(), "%s: warning: it has no sepolicy/ folder, so it adds nothing to the policy\n", dir)
		}
	}
	for _, w := range p.Warnings {
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: warning: %s\n", w.Pos, w.Message)
	}
	return p, nil
}
