package main

import (
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

// TestReleasedCommandsAndFlags reads lines of "seinit COMMAND... [FLAG [VALUE]]".
func TestReleasedCommandsAndFlags(t *testing.T) {
	listing, err := os.ReadFile("testdata/released-commands.txt")
	if err != nil {
		t.Fatal(err)
	}
	root := newRoot()
	root.InitDefaultCompletionCmd()
	root.InitDefaultVersionFlag()
	for line := range strings.Lines(string(listing)) {
		line = strings.TrimSpace(line)
		path, flag, hasFlag := strings.Cut(line, " -")
		cmd, _, err := root.Find(strings.Fields(path)[1:])
		if err != nil || cmd.CommandPath() != path {
			t.Errorf("%s: the command is gone", line)
			continue
		}
		if !hasFlag {
			continue
		}
		flag, takesValue := strings.CutSuffix(flag, " VALUE")
		flags := pflag.NewFlagSet("", pflag.ContinueOnError)
		flags.AddFlagSet(cmd.LocalFlags())
		flags.AddFlagSet(cmd.InheritedFlags())
		name, long := strings.CutPrefix(flag, "-")
		found := flags.Lookup(name)
		if !long {
			found = flags.ShorthandLookup(name)
		}
		if found == nil || takesValue != (found.NoOptDefVal == "") {
			t.Errorf("%s: the flag is gone, or takes its value differently", line)
		}
	}
}
