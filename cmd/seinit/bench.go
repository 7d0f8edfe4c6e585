package main

import (
	"errors"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/measure/bench"
)

func newBenchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench [ROOT]",
		Short: "Measure seinit, alone or against the init of an Android tree",
		Long: `Boot seinit and the init of the Android tree in ROOT in turn, on the same kernel,
disk, policy and rc files, and print medians, spread and ratios: boot time,
coldboot, memory, property sets, starting services and idle time. Also measure
the boot with a minimal rc file, seinit with ten times the configuration, the
kernel's own share of the boot, and a property server that does no work.

With no ROOT, measure seinit alone on its own system. Times under emulation swing
widely: keep the host quiet, and compare only within one run.`,
		Example: `  seinit bench
  seinit bench --runs 11 firmware/`,
		Args: cobra.MaximumNArgs(1),
	}
	img := addImageFlags(cmd)
	opts := bench.Options{Progress: os.Stderr}
	cmd.Flags().IntVar(&opts.Runs, "runs", 7, "boot each system `N` times")
	cmd.Flags().IntVar(&opts.MinimalRuns, "minimal-runs", 11, "time the boot with a minimal rc file `N` times, and take the fastest")
	cmd.Flags().DurationVar(&opts.Idle, "idle", 2*time.Second, "watch each idle system for this `time`")
	cmd.Flags().BoolVar(&opts.Minimal, "minimal", false, "take every measure without the tree's rc files")
	emulator := cmd.Flags().String("qemu", "", "more `ARGS` for QEMU; '-icount shift=4' makes the guest's clock count instructions")
	inapplicable := []string{"keep-init", "policy", "release"}
	for _, name := range inapplicable {
		_ = cmd.Flags().MarkHidden(name) // fails only for a flag that does not exist
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		for _, name := range inapplicable {
			if cmd.Flags().Changed(name) {
				return usageError{errors.New("--" + name + " does not apply to a benchmark")}
			}
		}
		switch {
		case opts.Runs < 1 || opts.MinimalRuns < 1 || opts.Idle <= 0:
			return usageError{errors.New("--runs, --minimal-runs and --idle must be above 0")}
		case len(args) == 1 && img.Android != "":
			return usageError{errors.New("name the tree once: as ROOT or with --android")}
		case len(args) == 1:
			img.Android = args[0]
		}
		opts.Image, opts.QEMU = *img, strings.Fields(*emulator)
		results, err := bench.Run(cmd.Context(), opts)
		if err != nil {
			return err
		}
		return results.Write(cmd.OutOrStdout())
	}
	return cmd
}
