package uboot

import (
	"context"
	"crypto/rsa"
	"os"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/host/hosttool"
)

// Control is what U-Boot is told in its own device tree. That tree is part
// of the loader, and is trusted as the loader is.
type Control struct {
	// Command takes the place of its bootcmd.
	Command string
	// Prompt leaves it its delay, its prompt and its saved environment.
	Prompt bool
	// Key, if set, must have signed whatever it starts.
	Key *rsa.PublicKey
	// Console, if set, takes the place of the board's serial port on a machine that stands in for it.
	Console string
}

// Add is the Edit that puts c in a tree.
func (c *Control) Add(root *dt.Node) error {
	config := Child(root, "config")
	config.Update(dt.PropertyString("bootcmd", c.Command))
	if !c.Prompt {
		const noKeyStops = 0xffff_fffe // a delay of -2
		config.Update(dt.PropertyU32("bootdelay", noKeyStops))
		config.Update(dt.PropertyU32("load-environment", 0))
	}
	if c.Key == nil {
		return nil
	}
	key, err := avb.EncodeKey(c.Key) // which has the same numbers
	if err != nil {
		return err
	}
	Child(Child(root, "signature"), "key-"+keyName).Properties = append(texts("required", "conf", "key-name-hint", keyName),
		algorithm(c.Key), dt.PropertyU64("rsa,exponent", uint64(c.Key.E)),
		dt.Property{Name: "rsa,num-bits", Value: key[:4]}, dt.Property{Name: "rsa,n0-inverse", Value: key[4:8]},
		dt.Property{Name: "rsa,modulus", Value: key[8:][:c.Key.Size()]}, dt.Property{Name: "rsa,r-squared", Value: key[8+c.Key.Size():]},
	)
	return nil
}

// Emulated returns the Edit by which the host adds kernel arguments to a tree that has a Control.
// It also leaves the watchdog off, whose seconds would be the host's, however busy that is.
func Emulated(arguments string) Edit {
	return func(root *dt.Node) error {
		word, err := quote(arguments)
		config := Child(root, "config")
		command := strings.TrimSuffix(string(property(config, "bootcmd")), "\x00")
		config.Update(dt.PropertyString("bootcmd", line("setenv emulated 1", "setenv host_args "+word, command)))
		return err
	}
}

// Child returns the node of that name, which it adds if need be.
func Child(parent *dt.Node, name string) *dt.Node {
	child, ok := parent.LookupChildByName(name)
	if !ok {
		child = dt.NewNode(name)
		parent.Children = append(parent.Children, child)
	}
	return child
}

// DumpTree writes the device tree that QEMU would make for args.
func DumpTree(ctx context.Context, qemu string, args []string, file string) error {
	_, err := hosttool.Run(ctx, qemu, append(slices.Clone(args), "-machine", "dumpdtb="+strings.ReplaceAll(file, ",", ",,"))...)
	return err
}

// Apply adds c, and kernel arguments, to a file from DumpTree. Unless seeded, it takes out the random numbers.
func (c *Control) Apply(file, arguments string, seeded bool) error {
	tree, err := dt.ReadFile(file)
	if err != nil {
		return err
	}
	root := tree.RootNode
	if !seeded {
		Child(root, "chosen").RemoveProperty("rng-seed")
		Child(root, "chosen").RemoveProperty("kaslr-seed")
	}
	if c.Console != "" {
		arguments = "console=" + c.Console + " " + arguments
		Child(Child(root, "firmware"), "android").Properties = texts("compatible", "android,firmware", "console", c.Console)
	}
	for _, edit := range []Edit{c.Add, Emulated(arguments)} {
		if err := edit(root); err != nil {
			return err
		}
	}
	return os.WriteFile(file, encode(tree), 0o644)
}
