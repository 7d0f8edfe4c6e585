package uboot

import (
	"bytes"
	"context"
	"crypto/rsa"
	"os"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/host/hosttool"
)

// Control is what a U-Boot under QEMU is told in its device tree. On a real board
// that tree is part of the loader, and is trusted as the loader is.
type Control struct {
	// Command is all that it runs. There is no prompt.
	Command string
	// Key, if set, must have signed whatever it starts.
	Key *rsa.PublicKey
	// Console, if set, takes the place of the board's serial port.
	Console string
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
	if chosen, ok := root.LookupChildByName("chosen"); ok && !seeded {
		chosen.RemoveProperty("rng-seed")
		chosen.RemoveProperty("kaslr-seed")
	}
	if c.Console != "" {
		arguments = "console=" + c.Console + " " + arguments
		root.Children = append(root.Children, node("firmware", nil, node("android", texts("compatible", "android,firmware", "console", c.Console))))
	}
	word, err := quote(arguments)
	if err != nil {
		return err
	}
	const noKeyStops = 0xffff_fffe // a delay of -2
	root.Children = append(root.Children, node("config", append(texts("bootcmd", line("setenv host_args "+word, c.Command)),
		dt.PropertyU32("bootdelay", noKeyStops), dt.PropertyU32("load-environment", 0))))
	if c.Key != nil {
		key, err := avb.EncodeKey(c.Key) // which has the same numbers
		if err != nil {
			return err
		}
		root.Children = append(root.Children, node("signature", nil, node("key-"+keyName, append(texts("required", "conf", "key-name-hint", keyName),
			algorithm(c.Key), dt.PropertyU64("rsa,exponent", uint64(c.Key.E)),
			dt.Property{Name: "rsa,num-bits", Value: key[:4]}, dt.Property{Name: "rsa,n0-inverse", Value: key[4:8]},
			dt.Property{Name: "rsa,modulus", Value: key[8:][:c.Key.Size()]}, dt.Property{Name: "rsa,r-squared", Value: key[8+c.Key.Size():]},
		))))
	}
	var out bytes.Buffer
	if _, err := tree.Write(&out); err != nil {
		return err
	}
	return os.WriteFile(file, out.Bytes(), 0o644)
}
