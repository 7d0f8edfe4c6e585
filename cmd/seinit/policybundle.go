package main

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/bundle/vet"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/pkg/source"
)

func policyKeygenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keygen -o FILE",
		Short: "Make a key for signing policy updates",
		Long: "Write a new Ed25519 private key to FILE, and its public half to FILE.pub.\n" +
			"An image trusts the public keys in its " + bundle.KeyDir + ".",
		Example: "  seinit policy keygen -o update-key\n" +
			"  install -D update-key.pub my-board" + bundle.KeyDir + "/update-key.pub",
		Args: cobra.NoArgs,
	}
	output := addOutputFlag(cmd, "write the private key to `FILE`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		_, key, err := ed25519.GenerateKey(nil)
		if err != nil {
			return err
		}
		private, public := bundle.FormatKeys(key)
		if err := createKeyFile(*output, private, 0o600); err != nil {
			return err
		}
		if err := createKeyFile(*output+".pub", public, 0o644); err != nil {
			return errors.Join(err, os.Remove(*output))
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Keep %s secret. Put %[1]s.pub in an overlay's %s.\n", *output, bundle.KeyDir[1:])
		return nil
	}
	return cmd
}

func createKeyFile(name string, data []byte, mode fs.FileMode) error {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten", name)
	} else if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Sync(), f.Close())
}

func readKeyFile[Key ed25519.PublicKey | ed25519.PrivateKey](name string, parse func(string) (Key, error)) (Key, error) {
	text, err := source.ReadFile(name)
	if err != nil {
		return nil, err
	}
	key, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return key, nil
}

func policyBundleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bundle [--overlay DIR] [--release --key FILE --version N] -o DIR",
		Short: "Make a policy update for a running device",
		Long: "Compile the policy, and write it to DIR with its context files and a manifest. Copy those files\n" +
			"to /data/security/current on the device, and run `setprop selinux.reload_policy 1` there.\n" +
			"A release image takes only a bundle made with --release, --key and --version.",
		Example: "  seinit policy bundle --overlay my-board -o update\n" +
			"  seinit policy bundle --overlay my-board --release --key update-key --version 2 -o update",
		Args: cobra.NoArgs,
	}
	flags := addPolicyFlags(cmd)
	output := addOutputFlag(cmd, "write the bundle to `DIR`")
	keyFile := cmd.Flags().String("key", "", "sign with the private key in `FILE`")
	version := cmd.Flags().Uint64("version", 0, "the update's `number`; a release image refuses a lower one than it has")
	var target bundle.Target
	cmd.Flags().Uint64Var(&target.Image, "image-version", 0, "the `version` of the newest image that is to take it; by default the product's, or else the update's own")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var key ed25519.PrivateKey
		if cmd.Flags().Changed("key") {
			if !cmd.Flags().Changed("version") {
				return usageError{errors.New("a signed bundle needs a --version, higher than that of the last")}
			}
			if key, err = readKeyFile(*keyFile, bundle.ParsePrivateKey); err != nil {
				return err
			}
		}
		p, err := buildPolicy(cmd, flags)
		if err != nil {
			return err
		}
		files := maps.Clone(p.Contexts)
		files[bundle.Policy] = p.Binary
		target.Product, target.Image = flags.Name(), cmp.Or(target.Image, flags.Version)
		if cmd.Flags().Changed("board") || flags.Product != nil && flags.Product.Board != "" {
			b, err := board.Load(flags.Board)
			if err != nil {
				return err
			}
			target.Hardware = b.Hardware
		}
		files[bundle.TargetFile] = target.Encode()
		b, err := bundle.New(*version, files)
		if err != nil {
			return err
		}
		if err := vet.Bundle(b, flags.Release, nil); err != nil {
			return fmt.Errorf("a device would refuse it: %w", err)
		}
		if key != nil {
			if b.Sign(key); !flags.Release {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning: without --release this is a debug policy, which a release image refuses")
			}
		}
		return writeBundle(*output, b)
	}
	return cmd
}

func policyVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "verify [--key FILE.pub] DIR",
		Short:   "Check a policy update as a device would",
		Long:    "Check a bundle as a release image that trusts the given keys would, or with no key as a debug image\nwould, and print its version.",
		Example: "  seinit policy verify --key update-key.pub update",
		Args:    cobra.ExactArgs(1),
	}
	keyFiles := cmd.Flags().StringArray("key", nil, "trust the public key in `FILE` (repeatable)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		trust := bundle.Trust{Unsigned: len(*keyFiles) == 0}
		for _, name := range *keyFiles {
			key, err := readKeyFile(name, bundle.ParsePublicKey)
			if err != nil {
				return err
			}
			trust.Keys = append(trust.Keys, key)
		}
		if _, err := os.ReadDir(args[0]); err != nil {
			return err
		}
		b, err := bundle.Read(bundleFolder(args[0]), trust)
		if err == nil {
			err = vet.Bundle(b, !trust.Unsigned, nil)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), "version", b.Version)
		return err
	}
	return cmd
}

// A bundleFolder is a bundle on the host.
type bundleFolder string

func (dir bundleFolder) Names() (names []string, err error) {
	entries, err := os.ReadDir(string(dir))
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, err
}

// Read takes only what a device would: a regular file, and no link to one.
func (dir bundleFolder) Read(name string, limit int) ([]byte, error) {
	name = filepath.Join(string(dir), name)
	if info, err := os.Lstat(name); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is a symlink, or not a regular file")
	}
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, int64(limit)+1))
}
