package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/diagnose/check"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [--json] ROOT|FILE",
		Short: "Find faults in rc files, contexts, fstabs and policy before boot",
		Long: `Check an Android tree, an overlay, a device's sources or one file, with the device's
parsers and the compiled policy. Each finding has a file, a line and a fix.
Standard error says which checks an incomplete tree did not allow.

The exit status is 0 if there are only warnings, 1 for errors and 2 for misuse.`,
		Example: `  seinit check image/root
  seinit check --prop ro.hardware=redfin firmware
  seinit check --json my-daemon.rc`,
		Args: cobra.ExactArgs(1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print an array of {file, line, severity, rule, message}")
	props := cmd.Flags().StringArray("prop", nil, "a property that the boot loader gives, as `NAME=VALUE` (repeatable)")
	all := cmd.Flags().Bool("all", false, "list each finding, instead of folding many of one kind into one")
	strict := cmd.Flags().Bool("strict", false, "in a shipped device's firmware, keep as errors what its own init survives")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		opts := check.Options{Properties: map[string]string{}, Strict: *strict}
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
		report.Unfolded = *all
		if len(report.Groups()) < len(report.Findings) {
			report.Notes = append(report.Notes, "findings of one kind are folded; --all lists each")
		}
		if *asJSON {
			err = printFindingsJSON(cmd.OutOrStdout(), report.Groups())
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
		report, err = check.Folder(cmd.Context(), root, opts)
	} else {
		report, err = check.File(cmd.Context(), name, opts)
	}
	if errors.Is(err, check.ErrUnknownKind) {
		err = usageError{err}
	}
	return report, err
}

func printFindingsJSON(w io.Writer, groups []check.Group) error {
	type finding struct {
		File     string          `json:"file"`
		Line     int             `json:"line"`
		Severity source.Severity `json:"severity"`
		Rule     string          `json:"rule"`
		Message  string          `json:"message"`
		Count    int             `json:"count,omitempty"`
		Others   []finding       `json:"others,omitempty"`
	}
	var list []finding
	of := func(p source.Problem) finding {
		return finding{File: p.File, Line: p.Line, Severity: p.Severity, Rule: p.Rule, Message: p.Message}
	}
	for _, g := range groups {
		f := of(g.Problem)
		for _, other := range g.Others {
			f.Others, f.Count = append(f.Others, of(other)), len(g.Others)+1
		}
		list = append(list, f)
	}
	return printJSONArray(w, list)
}

// checkImage checks the tree that a build has written to dir. A finding in a
// file that came from an overlay names the overlay's, which is the one to edit.
// The faults of an Android tree are its maker's, and are left to seinit check.
func checkImage(cmd *cobra.Command, img *image.Image, opts *image.Options, dir string) error {
	report, err := checkPath(cmd, dir, check.Options{Properties: check.BootProperties(img.Cmdline), Strict: true})
	if err != nil {
		return err
	}
	// Nobody is to edit the built files, least of all those in the cache, so no finding names one.
	for i, f := range report.Findings {
		report.Findings[i].Message = strings.ReplaceAll(f.Message, dir+"/", "/")
		if name, built := strings.CutPrefix(f.File, dir); built {
			report.Findings[i].File = cmp.Or(img.Origins[name], f.File)
		}
	}
	report.Attribute(dir, img.Overlays)
	report.Unfolded = true
	if opts.Android != "" {
		report.Findings = slices.DeleteFunc(report.Findings, func(f source.Problem) bool { return strings.HasPrefix(f.File, dir+"/") })
	}
	for i, f := range report.Findings {
		if name, built := strings.CutPrefix(f.File, dir+"/"); built {
			report.Findings[i].File = "image:/" + name
		}
	}
	if err := report.Print(cmd.ErrOrStderr()); err != nil {
		return err
	}
	if report.Count(source.Error) > 0 {
		return errors.New("the image has errors; --no-check accepts it as it is")
	}
	return nil
}
