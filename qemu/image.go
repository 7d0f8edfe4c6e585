package qemu

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
)

// Image says what to build, as the flags of `seinit build` do. The zero value is
// a debug image of the default board.
type Image struct {
	// Board is the name of a built-in board or the path of a board folder.
	Board string
	// Overlays are folders that are copied over the image in order.
	Overlays []string
	// Remove lists device paths that are left out, after the overlays.
	Remove []string
	// Policy is "precompiled" (the default), "split" or "monolithic".
	Policy string
	// Release builds an image that cannot be made permissive.
	Release bool
	// Version is the image's version. Zero stands for 1.
	Version uint64
	// ADBKeys names files such as adbkey.pub, whose hosts adbd lets in.
	ADBKeys []string
	// AVBKey names the RSA key, in PEM, of a verified image. With AVBSigner, a
	// program that signs, it may be the public half.
	AVBKey, AVBSigner string
	// AB gives a verified image two slots, so that it can take system updates.
	AB bool
	// TrustKeys names the keys whose updates it takes, if that is not AVBKey.
	TrustKeys []string
	// Factory is a folder of the machine's own files, which it finds in /factory.
	Factory string
	// Android is an unpacked Android tree that takes the place of seinit's own
	// system. Its init is replaced, unless KeepInit is set.
	Android  string
	KeepInit bool
	// Kernel replaces the board's kernel: a .deb, a folder or a kernel image.
	Kernel string
	// Debian is the release that the packages come from: "trixie" or "bookworm".
	Debian string
	// Packages names a packages.lock, whose versions of Debian's packages are used.
	Packages string
	// Update looks for newer Debian packages than those used last time.
	Update bool
	// LibDir and CacheDir take the place of $SEINIT_LIBDIR and $SEINIT_CACHE.
	LibDir, CacheDir string
	// Progress, if set, gets a line for each stage that has work to do.
	Progress io.Writer

	// rest has the builder's other options, which only seinit's own commands set.
	rest image.Options
}

// ImageOf is for seinit's own commands. No other program can name its argument.
func ImageOf(o image.Options) Image {
	return Image{
		Board: o.Board, Overlays: o.Overlays, Remove: o.Remove, Policy: o.Policy, Release: o.Release, Version: o.Version,
		ADBKeys: o.ADBKeys, AVBKey: o.AVBKey, AVBSigner: o.AVBSigner, AB: o.AB, Android: o.Android, KeepInit: o.KeepInit,
		Kernel: o.Kernel, Debian: o.Debian, Packages: o.Packages, Update: o.Update, TrustKeys: o.TrustKeys, Factory: o.Factory,
		LibDir: o.LibDir, CacheDir: o.CacheDir, Progress: o.Progress, rest: o,
	}
}

// Fill is the reverse of ImageOf, and likewise for seinit's own commands.
func (i Image) Fill(o *image.Options) {
	*o = i.rest
	o.Board, o.Overlays, o.Remove, o.Policy, o.Release, o.Version = i.Board, i.Overlays, i.Remove, i.Policy, i.Release, i.Version
	o.ADBKeys, o.AVBKey, o.AVBSigner, o.AB, o.Android, o.KeepInit = i.ADBKeys, i.AVBKey, i.AVBSigner, i.AB, i.Android, i.KeepInit
	o.Kernel, o.Debian, o.Packages, o.Update = i.Kernel, i.Debian, i.Packages, i.Update
	o.TrustKeys, o.Factory = i.TrustKeys, i.Factory
	o.LibDir, o.CacheDir, o.Progress = i.LibDir, i.CacheDir, i.Progress
}

// build returns an image that this host's QEMU can drive. Before version 8.1 its i.MX
// serial port never signals a wake-up, which Linux from 6.3 on takes for a flood of input.
func build(ctx context.Context, o image.Options) (*image.Image, error) {
	d, err := o.Describe()
	if err != nil {
		return nil, err
	}
	var old error
	if d.Machine.QEMU.Machine == "sabrelite" && !d.AB {
		old = hosttool.NeedQEMU(ctx, "8.1")
	}
	if _, tooOld := errors.AsType[*hosttool.OldQEMUError](old); !tooOld {
		return image.Build(ctx, o)
	}
	// A product's choice of release goes into its lock, and so is not for this host to make.
	if o.Debian+o.Packages+o.Kernel+d.Machine.Kernel.Path == "" && o.Product == nil {
		o.Debian = "bookworm"
		o.Note("Using Debian 12: under Debian 13's kernel the console of %s loses input; %v", d.Machine.Name, old)
	}
	img, err := image.Build(ctx, o)
	if err == nil && slices.Compare(img.KernelVersion[:], []int{6, 3}) >= 0 {
		return nil, fmt.Errorf("the console of %s loses input under Linux 6.3 and later: %w; --debian bookworm has an older kernel", d.Machine.Name, old)
	}
	return img, err
}
