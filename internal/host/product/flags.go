package product

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/debian"
)

// Layouts returns the words for Options.Policy.
func Layouts() []string { return []string{"precompiled", "split", "monolithic"} }

// AddFlags defines IMAGE-FLAGS, which change o or add to its lists. locate turns a path as it is typed into one of the host.
func (o *Options) AddFlags(flags *pflag.FlagSet, locate func(path string) string) {
	path := func(value *string, name, usage string) {
		flags.Func(name, usage, func(path string) error {
			if *value = path; path != "" {
				*value = locate(path)
			}
			return nil
		})
	}
	list := func(list *[]string, locate func(string) string, name, usage string) {
		flags.Func(name, usage+" (repeatable)", func(path string) error { *list = append(slices.Clip(*list), locate(path)); return nil })
	}
	flags.Func("board", "the `board`: "+strings.Join(board.Names(), ", ")+", or a folder with a board.toml (default "+board.Default+")", func(name string) error {
		if o.Board = name; strings.Contains(name, "/") {
			o.Board = locate(name)
		}
		return nil
	})
	list(&o.Overlays, locate, "overlay", "a `folder` to copy over the image; its sepolicy/ joins the vendor policy")
	list(&o.Remove, func(path string) string { return path }, "remove", "leave the file or folder at this device `path` out of the image")
	flags.Var(oneOf{&o.Policy, Layouts()}, "policy", "the policy's `layout`: "+strings.Join(Layouts(), ", "))
	flags.BoolVar(&o.Release, "release", o.Release, "build an image with no root console, which cannot be made permissive")
	flags.Func("version", "the image's version, a whole `number` (default 1)", func(text string) (err error) {
		// Decimal digits only, so that 010 is not eight.
		if o.Version, err = strconv.ParseUint(text, 10, 64); err != nil || o.Version == 0 {
			return errors.New("want a whole number from 1 up")
		}
		return nil
	})
	list(&o.ADBKeys, locate, "adb-key", "start adbd, and let in the host whose adbkey.pub is `file`")
	path(&o.AVBKey, "avb-key", "verify system and vendor at each boot, signed with the RSA key in this PEM `file`")
	path(&o.AVBSigner, "avb-signer", "sign with this `program`, so that --avb-key need hold only the public key")
	flags.BoolVar(&o.AB, "ab", o.AB, "make two slots, for system updates; needs --avb-key")
	list(&o.TrustKeys, locate, "trust-key", "take the updates that the RSA key in this PEM `file` has signed, and not those of --avb-key")
	path(&o.Kernel, "kernel", "the `path` of your own kernel: a .deb, a build tree, a folder or an image")
	flags.Var(oneOf{&o.Debian, debian.Releases()}, "debian",
		"the `release` of Debian that the kernel and utilities come from: "+strings.Join(debian.Releases(), ", ")+" (default "+debian.Default+")")
	path(&o.Packages, "packages", "use the Debian packages that a packages.lock `file` records")
	flags.BoolVar(&o.Update, "update", o.Update, "look for newer Debian packages")
	path(&o.Android, "android", "use the unpacked Android tree in `ROOT`, with seinit as its init")
	flags.BoolVar(&o.KeepInit, "keep-init", o.KeepInit, "with --android, leave the tree its own init")
}

// oneOf is a flag that takes one of a few words.
type oneOf struct {
	value   *string
	allowed []string
}

func (o oneOf) String() string { return *o.value }
func (o oneOf) Type() string   { return "string" }

func (o oneOf) Set(word string) error {
	if !slices.Contains(o.allowed, word) {
		return fmt.Errorf("want one of %s", strings.Join(o.allowed, ", "))
	}
	*o.value = word
	return nil
}
