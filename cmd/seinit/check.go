package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/diagnose/check"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func init() { register(func(root *cobra.Command) { root.AddCommand(newCheckCommand()) }) }

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [--json] ROOT|FILE",
		Short: "Find faults in rc files, contexts, fstabs and policy before boot",
		Long: `Check an Android tree, or one file, with the device's parsers and the compiled
policy. Each finding has a file, a line and a fix. Standard error says which
checks an incomplete tree did not allow.

The exit status is 0 if there are only warnings, 1 for errors and 2 for misuse.`,
		Example: `  seinit check image/root
  seinit check --prop ro.hardware=redfin firmware
  seinit check --json my-daemon.rc`,
		Args: cobra.ExactArgs(1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print an array of {file, line, severity, rule, message}")
	props := cmd.Flags().StringArray("prop", nil, "a property that the boot loader gives, as `NAME=VALUE` (repeatable)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		opts := check.Options{Properties: map[string]string{}}
		for _, prop := range *props {
			name, value, ok := strings.Cut(prop, "=")
			if !ok {
				return usageError{fmt.Errorf("--prop wants NAME=VALUE, not %q", prop)}
			}
			opts.Properties[name] = value
		}
		report, err := checkPath(cmd, args[0], opts)
		if err != nil {
			return err
		}
		if *asJSON {
			err = printFindingsJSON(cmd.OutOrStdout(), report.Findings)
		} else {
			err = report.Print(cmd.OutOrStdout())
		}
		for _, note := range report.Notes {
			fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s\n", cmd.CommandPath(), check.OneLine(note))
		}
		if err == nil && report.Count(source.Error) > 0 {
			return exitStatus(1)
		}
		return err
	}
	return cmd
}

func checkPath(cmd *cobra.Command, name string, opts check.Options) (report *check.Report, err error) {
	if _, err := os.Stat(name); err != nil {
		return nil, usageError{err}
	}
	if root, notFolder := tree.Open(name); notFolder == nil {
		report, err = check.Tree(cmd.Context(), root, opts)
	} else {
		report, err = check.File(cmd.Context(), name, opts)
	}
	if errors.Is(err, check.ErrUnknownKind) {
		err = usageError{err}
	}
	return report, err
}

func printFindingsJSON(w io.Writer, findings source.Problems) error {
	type finding struct {
		File     string          `json:"file"`
		Line     int             `json:"line"`
		Severity source.Severity `json:"severity"`
		Rule     string          `json:"rule"`
		Message  string          `json:"message"`
	}
	var list []finding
	for _, f := range findings {
		list = append(list, finding{f.File, f.Line, f.Severity, f.Rule, f.Message})
	}
	return printJSONArray(w, list)
}

// checkImage checks the tree that a build has written to dir. A finding in a
// file that came from an overlay names the overlay's, which is the one to edit.
// The faults of an Android tree are its maker's, and are left to seinit check.
func checkImage(cmd *cobra.Command, img *image.Image, opts *image.Options, dir string) error {
	report, err := checkPath(cmd, dir, check.Options{Properties: check.BootProperties(img.Cmdline)})
	if err != nil {
		return err
	}
	for i, f := range report.Findings {
		name, err := filepath.Rel(dir, f.File)
		for _, overlay := range slices.Backward(opts.Overlays) {
			if _, absent := os.Stat(filepath.Join(overlay, name)); err == nil && absent == nil {
				report.Findings[i].File = filepath.Join(overlay, name)
				break
			}
		}
	}
	if opts.Android != "" {
		report.Findings = slices.DeleteFunc(report.Findings, func(f source.Problem) bool { return strings.HasPrefix(f.File, dir+"/") })
	}
	if err := report.Print(cmd.ErrOrStderr()); err != nil {
		return err
	}
	if report.Count(source.Error) > 0 {
		return errors.New("the image was written, but has errors; --no-check accepts it as it is")
	}
	return nil
}
