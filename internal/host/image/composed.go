package image

import (
	"context"
	"fmt"
	"slices"

	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/handover"
)

// A Composition is a system that its caller puts together, policy included. It
// boots as an Android tree does, but nothing is changed for a rehearsal.
type Composition struct {
	// Loaded are modules to load before /init starts. Spare ones go in /vendor/lib/modules.
	Loaded, Spare []string
	// Compose gets the programs, libraries and modules of the default image, and adds the rest.
	Compose func(fstree.Tree) error
}

// BuildComposed builds a Composition for the kernel and the machine of the board.
func BuildComposed(ctx context.Context, opts Options, c Composition) (*Image, error) {
	b, err := newBuilder(ctx, opts)
	if err != nil {
		return nil, err
	}
	b.board.Partitions = androidPartitions
	b.board.Kernel.RamdiskModules, b.board.Kernel.VendorModules = slices.Concat(b.board.Kernel.RamdiskModules, c.Loaded), c.Spare
	lend := func(ctx context.Context) error { return b.gatherLent(ctx, nil) }
	if err := run(ctx, b.addBase, lend, b.addLibraries, func(context.Context) error { return c.Compose(b.Root) }); err != nil {
		return nil, err
	}
	img, err := b.finish(ctx)
	if err != nil {
		return nil, err
	}
	img.Cmdline = fmt.Sprintf("console=%s,%d security=selinux printk.devkmsg=on rdinit=/%s", b.board.Console, b.board.Baud, handover.Program)
	return img, nil
}
