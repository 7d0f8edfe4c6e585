package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"sync"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

func labelFileCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "file --root ROOT [PATH...]",
		Short: "Look up the labels of paths",
		Long: "Print each PATH, a tab, and its context or <<none>>. With no PATH, read one per line from\n" +
			"standard input. Paths are those of the device, and need not exist. In /proc and /sys, the\n" +
			"policy's genfscon statements count too.",
		Example: "  seinit label file --root out/tree --type chr --explain /dev/null",
	}
	typeName := cmd.Flags().String("type", "any", "the files' `TYPE`: file, dir, chr, blk, lnk, sock or fifo")
	explain := cmd.Flags().Bool("explain", false, "show which rule won, and over which others")
	return onTree(cmd, func(root tree.Root, args []string) error {
		t, err := label.ParseType(*typeName)
		if err != nil {
			return usageError{err}
		}
		contexts, problems := label.Load(root)
		if err := labelProblems(cmd, problems); err != nil {
			return err
		}
		// It may have to be compiled, and most paths do without it.
		policy := sync.OnceValue(func() *binpolicy.Policy {
			loaded := treepolicy.Load(cmd.Context(), root)
			if loaded.Policy == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "%s: genfscon is left out: %v\n", cmd.CommandPath(), errors.Join(loaded.Problems.Err(), loaded.Missing))
			}
			return loaded.Policy
		})
		var faults error
		err = labelEach(cmd, args, func(out *bufio.Writer, path string) {
			if _, err := contexts.Find(path, t); err != nil {
				faults = errors.Join(faults, err)
				return
			}
			var p *binpolicy.Policy
			k, inKernel := treepolicy.InKernel(path)
			if inKernel {
				p = policy()
			}
			l := treepolicy.LabelOf(p, contexts, path, t)
			_, _ = out.WriteString(path + "\t" + cmp.Or(l.Context, label.None) + "\n") // Flush reports a failure
			switch {
			case !*explain:
			case l.Genfs != "":
				fmt.Fprintf(out, "  won   the policy's %s\n", l.Genfs)
			case k.OfProcess:
				fmt.Fprintln(out, "  it has the label of its process")
			default:
				explainFileLabel(out, contexts, path, t)
			}
		})
		return errors.Join(err, faults)
	})
}

func explainFileLabel(out *bufio.Writer, contexts *label.Contexts, path string, t label.Type) {
	rules := contexts.Matches(path, t)
	if len(rules) == 0 {
		fmt.Fprintln(out, "  no rule matches")
	}
	for i, rule := range rules {
		switch {
		case i == 0:
			fmt.Fprintf(out, "  won   %s: %s\n", rule.Pos, rule)
		case rules[0].Literal && !rule.Literal:
			fmt.Fprintf(out, "  over  %s: %s (a literal beats a pattern)\n", rule.Pos, rule)
		default:
			fmt.Fprintf(out, "  over  %s: %s (the later rule wins)\n", rule.Pos, rule)
		}
	}
	for _, rule := range contexts.Matches(path, label.Any) {
		if t != label.Any && rule.Type != label.Any && rule.Type != t {
			fmt.Fprintf(out, "  not   %s: %s (only for type %s)\n", rule.Pos, rule, rule.Type)
		}
	}
}
