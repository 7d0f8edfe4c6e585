package image

import (
	"context"
	"strings"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/disk"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/guard"
	"github.com/seinit/seinit/internal/host/image/kernel"
	"github.com/seinit/seinit/internal/host/image/part"
	"github.com/seinit/seinit/internal/host/image/unit"
	"github.com/seinit/seinit/internal/host/product"
)

// A builder holds what the steps of one build share.
type builder struct {
	*product.Description
	fstree.Set
	board *board.Board // the description's Machine
	cache cache.Cache
	disk  *disk.Disk

	overlays []fstree.Tree // the files of each of Layers
	packages *debian.Set
	kernel   *kernel.Kernel
}

func newBuilder(ctx context.Context, opts Options) (*builder, error) {
	d, err := opts.Describe()
	if err != nil {
		return nil, err
	}
	if d.CacheDir, err = cache.Root(opts.CacheDir); err != nil {
		return nil, err
	}
	b := &builder{Description: d, board: d.Machine, cache: cache.Builds(d.CacheDir), Set: fstree.Set{Root: fstree.New(), Ramdisk: fstree.New(), Extras: fstree.New()}}
	b.disk, err = disk.New(ctx, d, b.cache)
	return b, err
}

func run(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Build returns the image that opts describe, building what the cache lacks.
// It is safe to call from several goroutines and processes at once.
func Build(ctx context.Context, opts Options) (*Image, error) {
	if opts.Android != "" {
		return BuildAndroid(ctx, opts, nil)
	}
	b, err := newBuilder(ctx, opts)
	if err == nil {
		err = run(ctx, b.gather, b.addInventory)
	}
	if err != nil {
		return nil, err
	}
	img, err := b.finish(ctx)
	if err != nil || opts.Factory == "" {
		return img, err
	}
	files, err := unit.Read(opts.Factory, img.Root)
	if err != nil {
		return nil, err
	}
	digest, err := files.Digest()
	if err != nil {
		return nil, err
	}
	img.Key = cache.Key(img.Key, digest)
	return img, b.disk.AddFactory(ctx, &img.Built, files, img.Key)
}

// gather collects the files of seinit's own system. What comes later replaces what came before.
func (b *builder) gather(ctx context.Context) error {
	err := run(ctx,
		b.readOverlays, b.addBase, b.addPolicy,
		// Debian's files, and the parts
		b.fetchPackages, b.addPartFiles, b.addPartPrograms, b.addDeviceTrees, b.addModules, b.addWholePackages,
		// The user's
		b.addOverlays, b.addGoPrograms,
		// What follows from all of those
		b.addLibraries, b.addEtc, b.applyFSConfigs, b.fillRamdisk, b.fillDisk,
	)
	if err != nil {
		return err
	}
	return b.guard().Check(ctx, b.cache)
}

func (b *builder) guard() guard.Image { return guard.Image{Description: b.Description, Set: b.Set} }

func (b *builder) fillDisk(ctx context.Context) error {
	content := disk.Content{Set: b.Set, Kernel: b.kernel, Packages: b.packages}
	for _, p := range part.Select(b.Facts) {
		content.Arguments = append(content.Arguments, strings.Fields(p.Append)...)
	}
	return b.disk.Take(ctx, content)
}
