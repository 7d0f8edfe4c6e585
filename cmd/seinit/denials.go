package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/pkg/tree"
)

func newDenialsCommand() *cobra.Command {
	var rootDir, overlay, device string
	var asJSON, release bool
	cmd := &cobra.Command{
		Use:   "denials [--root ROOT] [LOG...]",
		Short: "Explain the denials in a log, and propose fixes",
		Long: "Read SELinux denials from dmesg, logcat, audit.log or a serial capture, also as JSON, group them by cause, and\n" +
			"print for each the text to add and the file where it belongs. With no LOG, read standard input.\n" +
			"With ROOT, try each proposal on a copy of that tree's policy first.",
		Example: "  seinit denials serial.log\n" +
			"  seinit run --overlay my -- dmesg | seinit denials --root out/tree --write-overlay my",
	}
	cmd.Flags().StringVar(&rootDir, "root", "", "the `ROOT` of the system that wrote the log")
	cmd.Flags().StringVar(&overlay, "write-overlay", "", "also append the proposals to the files in `DIR`/sepolicy")
	cmd.Flags().StringVarP(&device, "adb", "s", "", "ask this running `DEVICE` for the paths that the log lacks")
	cmd.Flags().BoolVar(&release, "release", false, "the log is of a release image, so rules for the shell are for such images too")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print an array of diagnoses")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var root tree.Root
		var err error
		if rootDir != "" {
			if root, err = tree.Open(rootDir); err != nil {
				return usageError{err}
			}
		}
		log, err := readDenials(cmd, args)
		if err != nil {
			return err
		}
		var system denials.System
		caveats := []string{"without --root, proposals are not checked against the policy or its neverallow rules"}
		if len(log.Denials)+len(log.Failures) == 0 {
			caveats = []string{"no denials"}
		} else if rootDir != "" {
			system, caveats = denials.LoadSystem(cmd.Context(), root)
		}
		if log.Lossy {
			caveats = append(caveats, "the kernel dropped records; boot with sysctl.kernel.printk_ratelimit=0, or read audit.log")
		}
		if release {
			system.Build = denials.ReleaseBuild
		}
		if device != "" {
			running, err := adbclient.Find(cmd.Context(), device)
			if err != nil {
				return err
			}
			system.Locate = func(nodes []denials.Node) map[denials.Node][]string {
				found, err := denials.Locate(nodes, func(command string) (string, error) { return running.Output(cmd.Context(), command) })
				if err != nil {
					caveats = append(caveats, fmt.Sprintf("the device gave no paths: %v", err))
				}
				return found
			}
		}
		diagnoses := denials.Diagnose(log, system)
		if asJSON {
			err = printJSONArray(cmd.OutOrStdout(), diagnoses)
		} else {
			err = denials.Print(cmd.OutOrStdout(), diagnoses)
		}
		if err == nil && overlay != "" {
			var changed []string
			changed, err = denials.WriteOverlay(overlay, diagnoses)
			for _, file := range changed {
				caveats = append(caveats, "added to "+file)
			}
		}
		for _, caveat := range caveats {
			fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s\n", cmd.CommandPath(), caveat)
		}
		return err
	}
	return cmd
}

func readDenials(cmd *cobra.Command, files []string) (*denials.Log, error) {
	log := &denials.Log{}
	if len(files) == 0 {
		files = []string{"-"}
	}
	for _, name := range files {
		if name == "-" {
			if err := log.Read("stdin", cmd.InOrStdin()); err != nil {
				return nil, err
			}
			continue
		}
		f, err := os.Open(name)
		if err != nil {
			return nil, usageError{err}
		}
		err = log.Read(name, f)
		f.Close()
		if err != nil {
			return nil, err
		}
	}
	return log, nil
}

// printJSONArray prints [] and not null for an empty list.
func printJSONArray[T any](w io.Writer, list []T) error {
	out := json.NewEncoder(w)
	out.SetEscapeHTML(false)
	out.SetIndent("", "  ")
	return out.Encode(append([]T{}, list...))
}
