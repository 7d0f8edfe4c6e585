package main

import (
	"bufio"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/pkg/tree"
)

func labelPropertyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "property --root ROOT [NAME...]",
		Short: "Look up names in property_contexts",
		Long: "Print each NAME, its context and its type, separated by tabs. With no NAME, read one per line\n" +
			"from standard input.",
		Example: "  seinit label property --root out/tree persist.sys.timezone 'ctl.start$adbd'",
	}
	return onTree(cmd, func(root tree.Root, args []string) error {
		set, problems := contexts.Load(root)
		if len(set.Files) == 0 {
			return fmt.Errorf("%s has no property_contexts file, in its root or in a partition's etc/selinux", root.Dir())
		}
		if err := labelProblems(cmd, problems); err != nil {
			return err
		}
		return labelEach(cmd, args, func(out *bufio.Writer, name string) {
			context, typ := set.Index.Lookup(name)
			_, _ = out.WriteString(name + "\t" + context + "\t" + typ + "\n") // Flush reports a failure
		})
	})
}
