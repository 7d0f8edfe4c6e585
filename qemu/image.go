package qemu

import (
	"io"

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
	// Android is an unpacked Android tree that takes the place of seinit's own
	// system. Its init is replaced, unless KeepInit is set.
	Android  string
	KeepInit bool
	// Kernel replaces the board's kernel: a .deb, a folder or a kernel image.
	Kernel string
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
		Kernel: o.Kernel, Packages: o.Packages, Update: o.Update,
		LibDir: o.LibDir, CacheDir: o.CacheDir, Progress: o.Progress, rest: o,
	}
}

// Fill is the reverse of ImageOf, and likewise for seinit's own commands.
func (i Image) Fill(o *image.Options) {
	*o = i.rest
	o.Board, o.Overlays, o.Remove, o.Policy, o.Release, o.Version = i.Board, i.Overlays, i.Remove, i.Policy, i.Release, i.Version
	o.ADBKeys, o.AVBKey, o.AVBSigner, o.AB, o.Android, o.KeepInit = i.ADBKeys, i.AVBKey, i.AVBSigner, i.AB, i.Android, i.KeepInit
	o.Kernel, o.Packages, o.Update = i.Kernel, i.Packages, i.Update
	o.LibDir, o.CacheDir, o.Progress = i.LibDir, i.CacheDir, i.Progress
}
