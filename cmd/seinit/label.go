package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func newLabelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "label",
		Short:   "Say which label a tree gives a file, a property, an app or a packet",
		Example: "  seinit label file --root out/tree /system/bin/sh",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usageError{errors.New("say what to look up: file, property, app or packet")}
		},
	}
	cmd.AddCommand(labelFileCommand(), labelPropertyCommand(), labelAppCommand(), labelPacketCommand())
	return cmd
}

// onTree gives cmd the required --root, and has it run on that tree.
func onTree(cmd *cobra.Command, run func(root tree.Root, args []string) error) *cobra.Command {
	dir := cmd.Flags().String("root", "", "the Android tree in `ROOT`, as on a device or as unpacked")
	_ = cmd.MarkFlagRequired("root") // fails only for a flag that does not exist
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		root, err := tree.Open(*dir)
		if err != nil {
			return usageError{err}
		}
		return run(root, args)
	}
	return cmd
}

// labelProblems prints what a parser found. After an error it ends the command,
// since answers from part of the rules could be wrong.
func labelProblems(cmd *cobra.Command, problems source.Problems) error {
	for _, p := range problems {
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s: %s\n", p.Pos, p.Severity, p.Message)
	}
	if problems.Err() != nil {
		return exitStatus(1)
	}
	return nil
}

// labelEach prints answer's text for each argument or, with none, for each line
// of standard input that is not empty. Input may be of any length.
func labelEach(cmd *cobra.Command, args []string, answer func(out *bufio.Writer, name string)) error {
	out := bufio.NewWriter(cmd.OutOrStdout())
	for _, name := range args {
		answer(out, name)
	}
	if len(args) > 0 {
		return out.Flush()
	}
	lines := bufio.NewScanner(flushFirst{source.NewReader(cmd.InOrStdin()), out})
	lines.Buffer(nil, source.MaxSize)
	for lines.Scan() {
		if name := strings.TrimPrefix(lines.Text(), "\ufeff"); strings.Contains(name, "\x00") {
			_, err := source.Decode("standard input", lines.Bytes()) // it names the cause
			return errors.Join(err, out.Flush())
		} else if name != "" {
			answer(out, name)
		}
	}
	return errors.Join(lines.Err(), out.Flush())
}

// flushFirst shows the answers so far before it waits for more questions.
type flushFirst struct {
	in  io.Reader
	out *bufio.Writer
}

func (f flushFirst) Read(p []byte) (int, error) {
	if err := f.out.Flush(); err != nil {
		return 0, err
	}
	return f.in.Read(p)
}
