package main

import (
	"bufio"
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func labelPacketCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "packet --root ROOT [in|out INTERFACE PROTOCOL [PORT]]",
		Short: "Say which line of packet_contexts labels a packet",
		Long: "Print the packet, its context and the line that gives it, separated by tabs. PORT is the\n" +
			"destination's. With no packet, read one per line from standard input.",
		Example: "  seinit label packet --root out/tree in eth0 tcp 80",
	}
	return onTree(cmd, func(root tree.Root, args []string) error {
		if len(args) > 0 {
			args = []string{strings.Join(args, " ")}
			if _, err := parsePacket(args[0]); err != nil {
				return usageError{err}
			}
		}
		if root.ContextFiles(packetcontexts.Kind) == nil {
			return fmt.Errorf("%s has no packet_contexts file, so its packets get no labels", root.Dir())
		}
		rules, problems := packetcontexts.Load(root)
		if err := labelProblems(cmd, problems); err != nil {
			return err
		}
		var status error
		err := labelEach(cmd, args, func(out *bufio.Writer, text string) {
			if packet, err := parsePacket(text); err != nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "%.80q: %v\n", text, err)
				status = exitStatus(1)
			} else if r, ok := rules.Lookup(packet); ok {
				fmt.Fprintf(out, "%s\t%s\t%s: %s\n", packet, r.Context, r.Pos, r.Match)
			} else {
				fmt.Fprintf(out, "%s\tu:object_r:unlabeled:s0\tno line matches\n", packet)
			}
		})
		return cmp.Or(err, status)
	})
}

// parsePacket reads the first four words of a line, of which a protocol without ports needs three.
func parsePacket(text string) (packetcontexts.Match, error) {
	words := source.AppendFields(nil, text)
	if len(words) == 3 {
		words = append(words, "*")
	}
	return packetcontexts.ParseMatch(words)
}
