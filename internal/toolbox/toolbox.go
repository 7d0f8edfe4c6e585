// Package toolbox holds the guest commands, which share one multi-call binary.
package toolbox

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/property"
)

// Command is one name of the toolbox.
type Command struct {
	Name  string
	Usage string // what follows the name, then a line or two of help
	// Daemon marks a command that runs in a domain of its own. An image holds
	// it as a file with its own label, not as a link.
	Daemon bool
	Run    func(args []string) error
}

// ErrUsage, alone or wrapped, prints the usage and exits with status 2.
var ErrUsage = errors.New("bad arguments")

// exitStatus ends a command with that status and no message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

var props property.Client

// Commands lists the commands by name.
func Commands() []Command {
	return slices.SortedFunc(slices.Values(commands), func(a, b Command) int { return strings.Compare(a.Name, b.Name) })
}

// Main runs the command that args[0] names, or args[1] when called as
// "toolbox", and returns its exit status. It adds more to the commands first.
func Main(args []string, more ...Command) int {
	commands = append(commands, more...)
	name := filepath.Base(args[0])
	if name == "toolbox" && len(args) > 1 && args[1] != "--help" {
		args = args[1:]
		name = args[0]
	}
	if name == "toolbox" {
		for _, c := range Commands() {
			fmt.Println(c.Name)
		}
		return 0
	}
	i := slices.IndexFunc(commands, func(c Command) bool { return c.Name == name })
	if i < 0 {
		fmt.Fprintf(os.Stderr, "toolbox: no command %q\n", name)
		return 127
	}
	return commands[i].main(args[1:])
}

func (c Command) main(args []string) int {
	usage := strings.TrimRight("usage: "+c.Name+" "+c.Usage, " \n")
	if len(args) > 0 && args[0] == "--help" {
		fmt.Println(usage)
		return 0
	}
	err := c.Run(args)
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	fmt.Fprintf(os.Stderr, "%s: %v\n", c.Name, err)
	if errors.Is(err, ErrUsage) {
		fmt.Fprintln(os.Stderr, usage)
		return 2
	}
	return 1
}
