package product

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/seinit/seinit/internal/host/image/board"
)

// A Description is all that a product and the flags say of one image.
type Description struct {
	// Options has [release] applied, and a Product even if there is no file.
	Options
	// Machine is the board, with the product's network setting.
	Machine *board.Board
	// Layers are the overlays in order: the board's, and then the user's.
	Layers []board.Overlay
	// Lock is the product's seinit.lock, or "".
	Lock string
	// Facts are what the conditions of parts ask about.
	Facts []string
}

// Describe checks the options, and reads the board. It changes nothing that they refer to.
func (o Options) Describe() (*Description, error) {
	o.useRelease()
	switch {
	case o.ForSync && o.CanSync() != nil:
		return nil, o.CanSync()
	case o.Android != "" && (o.AVBKey != "" || o.AB):
		return nil, errors.New("a rehearsal of an Android tree is not verified: leave out --avb-key and --ab")
	case o.Android != "" && (o.Release || o.Policy != "" && o.Policy != "precompiled"):
		return nil, errors.New("an Android tree brings its own policy and build type: --policy and --release do not apply")
	case o.Android != "" && o.Product != nil:
		return nil, errors.New("an Android tree is not built from a product: leave out --android or --product")
	case o.Android == "" && o.KeepInit:
		return nil, errors.New("--keep-init needs --android, the tree whose init to keep")
	case o.AVBKey == "" && (o.AB || o.AVBSigner != ""):
		return nil, errors.New("--ab and --avb-signer need --avb-key")
	case !o.AB && len(o.TrustKeys) > 0:
		return nil, errors.New("--trust-key needs --ab: only an image with two slots takes updates")
	case o.Release && !o.AB && o.Product != nil && o.Product.Updates.URL != "":
		return nil, o.Product.Errorf("url", "[updates] needs an image with two slots: give [release] an avb_key and ab = true")
	case o.Android != "" && o.Factory != "":
		return nil, errors.New("--factory is for seinit's own system, and no Android tree")
	}
	d := &Description{Options: o}
	if o.Product == nil {
		d.Product = new(File)
	} else {
		d.Lock = filepath.Join(o.Product.Dir, LockName)
	}
	var err error
	if d.Machine, err = board.Load(o.Board); err != nil {
		return nil, err
	}
	d.Machine.Network = cmp.Or(d.Product.Network, d.Machine.Network)
	var own []board.Overlay
	for _, dir := range o.Overlays {
		if info, err := os.Stat(dir); err != nil {
			return nil, fmt.Errorf("overlay: %w", err)
		} else if !info.IsDir() {
			return nil, fmt.Errorf("overlay %s is not a folder", dir)
		}
		abs, err := filepath.Abs(dir)
		if err != nil {
			return nil, err
		}
		// One that is named twice counts where it comes last. Its policy must not be declared twice.
		own = slices.DeleteFunc(own, func(l board.Overlay) bool { return l.Dir == abs })
		own = append(own, board.Overlay{Name: dir, FS: os.DirFS(abs), Dir: abs})
	}
	d.Layers = slices.Concat(d.Machine.Overlays, own)
	for fact, holds := range map[string]bool{
		"release": o.Release, "verified": o.AVBKey != "", "ab": o.AB, "adb": len(o.ADBKeys) > 0 || o.ForSync, "packages": len(d.Product.Packages) > 0,
	} {
		if holds {
			d.Facts = append(d.Facts, fact)
		}
	}
	d.Learn("extra", d.Machine.Extras...)
	d.Learn("module", slices.Concat(d.Product.Modules, d.Machine.Kernel.VendorModules)...)
	return d, nil
}

// OwnKernel returns the kernel that takes the place of Debian's, or "".
func (d *Description) OwnKernel() string { return cmp.Or(d.Kernel, d.Machine.Kernel.Path) }

// Learn adds the fact KIND:NAME for each name.
func (d *Description) Learn(kind string, names ...string) {
	for _, name := range names {
		d.Facts = append(d.Facts, kind+":"+name)
	}
}
