package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/product"
	"github.com/seinit/seinit/internal/host/updatefile"
)

func newOTACommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ota [BUILD] --avb-key FILE -o FILE",
		Short: "Make a signed system update",
		Long: `Make one signed file with the kernel, ramdisk, system and vendor of an image with
two slots, for the guest's "ota install" or for seinit update. The image is the one
that seinit build wrote to BUILD. Without BUILD it is built first, with --ab.

With --from, the file holds only what differs from the image that seinit build
wrote to that folder, and only a device that runs that image takes it.

A device refuses an update that unlocks it, or takes away a way by which the
next update could reach it, unless --allow names that change.`,
		Example: `  seinit ota v2 --avb-key key.pem -o full.ota
  seinit ota v2 --avb-key key.pem --from v1 -o small.ota
  seinit ota --avb-key key.pem --release --overlay mine --version 2 -o full.ota`,
		Args: cobra.MaximumNArgs(1),
	}
	opts := addImageFlags(cmd)
	out := cmd.Flags().StringP("output", "o", "", "the `file` to write")
	from := cmd.Flags().String("from", "", "the `folder` of the build that the devices run")
	unchecked := cmd.Flags().Bool("no-check", false, "do not run seinit check on the image")
	var allowed allowFlag
	cmd.Flags().Var(&allowed, "allow", "let the update make a `change` that is otherwise refused: "+allowWords()+" (repeatable)")
	signKey := cmd.Flags().String("sign-key", "", "sign the update with the RSA key in this PEM `file`; by default that of --avb-key")
	_ = cmd.MarkFlagDirname("from")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch opts.AB = true; {
		case *out == "" && opts.Product == nil:
			return usageError{errors.New(`required flag(s) "output" not set`)}
		case opts.AVBKey == "" && (*signKey == "" || len(args) == 0):
			return usageError{errors.New(`required flag(s) "avb-key" not set`)}
		case *out != "":
			err = updateFile.Check(*out)
		}
		var signer crypto.Signer
		if err == nil && *signKey == "" {
			signer, err = opts.Signer(cmd.Context())
		} else if err == nil {
			signer, err = updateSigner(cmd.Context(), *signKey, opts.AVBSigner)
		}
		var base *updatefile.Slot
		if err == nil && *from != "" {
			base, err = updatefile.Open(*from)
		}
		if err != nil {
			return err
		}
		target, err := updateTarget(cmd, opts, args, !*unchecked)
		if err != nil {
			return err
		}
		if *out == "" {
			*out = filepath.Join(opts.Product.Dir, "out", fmt.Sprintf("%s-%d.ota", cmp.Or(opts.Name(), "update"), target.RollbackIndex))
			if err := os.MkdirAll(filepath.Dir(*out), 0o777); err != nil {
				return err
			}
		}
		var data bytes.Buffer
		if err := updatefile.Write(&data, target, base, signer, allowed...); err != nil {
			return err
		}
		has, err := target.Traits()
		if err == nil {
			err = updateFile.Write(*out, data.Bytes())
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: version %d for %s, %d KiB\n", *out, target.RollbackIndex, target.Property(update.BoardProperty), (data.Len()+1023)/1024)
		if !has.Has(traits.Release) && base == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s is a debug update, with a root console: it was built without --release\n", *out)
		}
		if key, _ := avb.EncodeKey(signer.Public()); base == nil && !slices.Contains(update.Trusted(target.VBMeta), update.KeyID(key)) {
			fmt.Fprintf(cmd.ErrOrStderr(), "note: %s changes keys: its image does not trust the key that has signed it. If the devices already trust the new one, give --sign-key\n", *out)
		}
		return nil
	}
	return cmd
}

// updateSigner leaves the signing to the program of --avb-signer only if the file has no private key.
func updateSigner(ctx context.Context, file, program string) (crypto.Signer, error) {
	signer, err := product.LoadSigner(ctx, "--sign-key", file, "")
	if err != nil && program != "" {
		return product.LoadSigner(ctx, "--sign-key", file, program)
	}
	return signer, err
}

// updateTarget returns the image in the folder that args name, or else builds it.
func updateTarget(cmd *cobra.Command, opts *image.Options, args []string, check bool) (*updatefile.Slot, error) {
	if len(args) == 0 {
		img, err := image.Build(cmd.Context(), *opts)
		if err == nil && check {
			err = checkImage(cmd, img, opts, img.Root)
		}
		if err != nil {
			return nil, err
		}
		return updatefile.Open(img.Slot)
	}
	var err error
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if !slices.Contains([]string{"output", "from", "allow", "sign-key", "avb-key", "avb-signer", "product", "no-check"}, f.Name) {
			err = usageError{fmt.Errorf("--%s would change the image, and %s is packed as it is", f.Name, args[0])}
		}
	})
	if err != nil {
		return nil, err
	}
	target, err := updatefile.Open(args[0])
	if err != nil {
		return nil, err
	}
	disk, err := os.Open(filepath.Join(args[0], "disk.img"))
	if err != nil {
		return target, nil //nolint:nilerr // whoever keeps old builds may leave that out
	}
	defer disk.Close()
	if table, err := gpt.Read(disk); err == nil && table.Find(slots.Partition) == nil {
		return nil, fmt.Errorf("%s was built without --ab, so it is no update of any device", args[0])
	}
	return target, nil
}

// allowFlag collects the traits that --allow lets an update lose.
type allowFlag traits.Set

func allowWords() string {
	var words []string
	for _, t := range traits.All() {
		words = append(words, t.Word())
	}
	return strings.Join(words, ", ")
}

func (a *allowFlag) String() string { return traits.Set(*a).String() }
func (*allowFlag) Type() string     { return "string" }

func (a *allowFlag) Set(words string) error {
	for word := range strings.SplitSeq(words, ",") {
		i := slices.IndexFunc(traits.All(), func(t traits.Trait) bool { return t.Word() == word })
		if i < 0 {
			return fmt.Errorf("want one of %s", allowWords())
		}
		*a = append(*a, traits.All()[i])
	}
	return nil
}

// checkUpdate reads a file to its end, since a device that is sent a bad one finds out only after it has begun to write.
func checkUpdate(file *os.File) error {
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return nil //nolint:nilerr // a pipe can be read only once
	}
	whole := io.NewSectionReader(file, 0, math.MaxInt64)
	m, err := update.ReadHead(whole)
	if err != nil {
		return err
	}
	return m.CheckChunks(whole)
}

func newUpdateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "update FILE",
		Short: "Install a system update on a running board, over adb",
		Long: `Send a file from seinit ota to a board with two slots, which writes it to its
idle slot as it arrives. The board must have been built with --adb-key.`,
		Example: `  seinit update --reboot full.ota`,
		Args:    cobra.ExactArgs(1),
	}
	serial := addDeviceFlag(cmd)
	reboot := cmd.Flags().Bool("reboot", false, "then reboot, to try the new slot")
	force := cmd.Flags().Bool("force", false, "install an update that runs, waits for its boot or has been rolled back")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		if err := checkUpdate(file); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		device, err := adbclient.Find(cmd.Context(), *serial)
		if err != nil {
			return err
		}
		install, err := device.Start(cmd.Context(), `[ -e /system/bin/ota ] || { echo "the device was built without --ab" >&2; exit 1; }; `+
			// The ota of the release cfd7a4a has no --force, and always does so.
			map[bool]string{true: `case $(ota 2>&1) in *--force*) exec ota install --force -;; esac; `}[*force]+"exec ota install -")
		if err != nil {
			return err
		}
		defer install.Close()
		go func() {
			_, _ = io.CopyBuffer(install, struct{ io.Reader }{file}, make([]byte, 64<<10)) // the device says what it lacks
			_ = install.CloseInput()
		}()
		const nothingToDo = 3
		_, err = io.Copy(cmd.OutOrStdout(), install)
		if exit, ok := errors.AsType[*adbclient.ExitError](err); ok && exit.Status == nothingToDo {
			return exitStatus(nothingToDo)
		} else if err != nil || !*reboot {
			return err
		}
		// A device that goes down may neither answer nor hang up.
		ctx, cancel := context.WithTimeout(cmd.Context(), 15*time.Second)
		defer cancel()
		if _, err := device.Output(ctx, "setprop sys.powerctl reboot,update"); !errors.Is(err, adbclient.ErrLost) && !errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return err
		}
		return nil
	}
	return cmd
}
