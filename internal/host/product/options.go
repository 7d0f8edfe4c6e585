// Package product turns a seinit.toml and the flags of a command into one description of an image.
package product

import (
	"errors"
	"fmt"
	"io"
)

// Options says what to build. The zero value is a debug image of the default
// board with a precompiled policy.
type Options struct {
	// Product, if set, is the seinit.toml that Use has taken the defaults from.
	Product *File
	// Board is the name of a built-in board or the path of a board folder.
	Board string
	// Android, if set, is an unpacked Android tree that takes the place of
	// seinit's own system. Its init is replaced, unless KeepInit is set.
	Android  string
	KeepInit bool
	// Overlays are folders that are copied over the image in order.
	Overlays []string
	// Remove lists device paths that are left out, after the overlays.
	Remove []string
	// Instruments names the guest programs that a command such as seinit audit
	// lends to the image. A shipped image has none.
	Instruments []string
	// Policy is "precompiled", "split" or "monolithic".
	Policy string
	// Release builds an image that cannot be made permissive.
	Release bool
	// Version is the image's version. Zero stands for 1.
	Version uint64
	// ADBKeys names files such as adbkey.pub. With one, the image runs adbd, and
	// lets in the hosts that have those keys.
	ADBKeys []string
	// ForSync describes the image as `seinit sync` brings it to a device, which has adbd whether or not a key is named.
	ForSync bool
	// AVBKey names an RSA key in PEM, with which the read-only partitions are signed
	// and then verified at each boot. With AVBSigner, a program that signs, it may be the public half.
	AVBKey, AVBSigner string
	// AB gives a verified image two slots, so that it can take system updates.
	AB bool
	// TrustKeys names the RSA keys, in PEM, whose updates the image takes. By default that is AVBKey.
	TrustKeys []string
	// Factory is a folder of one unit's own files, for a machine that is run.
	Factory string
	// Kernel replaces the board's kernel: a .deb, a folder or a kernel image.
	Kernel string
	// Debian is the release that the packages come from. By default a lock decides, or else it is debian.Default.
	Debian string
	// Packages names a packages.lock of an earlier build, whose versions of
	// the Debian packages are then used.
	Packages string
	// Update looks for newer Debian packages than those used last time.
	Update bool
	// LibDir holds the guest programs, in a folder for each ARCH. By default it is
	// $SEINIT_LIBDIR, or else found from the place of the running program.
	LibDir string
	// CacheDir is by default $SEINIT_CACHE, or else seinit in the user's cache.
	CacheDir string
	// Progress, if set, gets a line for each stage that has work to do.
	Progress io.Writer
}

// ImageVersion returns the version that the image gets.
func (o *Options) ImageVersion() uint64 { return max(o.Version, 1) }

// Note writes a line to Progress.
func (o *Options) Note(format string, args ...any) {
	if o.Progress != nil {
		fmt.Fprintf(o.Progress, format+"\n", args...)
	}
}

// Warn is Note for what is probably a mistake.
func (o *Options) Warn(format string, args ...any) { o.Note("warning: "+format, args...) }

// CanSync says why the image could not be changed while it runs, if it could not.
func (o *Options) CanSync() error {
	if o.Release || o.Android != "" || o.KeepInit {
		return errors.New("only a debug image of seinit's own system can be changed while it runs: leave out --release and --android")
	}
	if o.AVBKey != "" || o.AB {
		return errors.New("a verified image cannot be changed while it runs: leave out --avb-key, or use `seinit ota` and `seinit update`")
	}
	return nil
}
