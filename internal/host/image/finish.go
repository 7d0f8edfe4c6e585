package image

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/disk"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/sbom"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// finish returns the image of the gathered files, from the cache if it is there.
func (b *builder) finish(ctx context.Context) (*Image, error) {
	seed, err := b.disk.Seed()
	if err != nil {
		return nil, err
	}
	machine, err := json.Marshal(b.board)
	kernel := []byte(b.kernel.Image) // whose path names its package
	if b.OwnKernel() != "" && err == nil {
		kernel, err = fstree.HostFile(0, b.kernel.Image).Sum()
	}
	if err != nil {
		return nil, err
	}
	img := &Image{
		Board: b.board, Release: b.Release, Kernel: b.kernel.Image, KernelVersion: b.kernel.Version(), Origins: map[string]string{},
		Key: cache.OwnKey(seed, b.packages.String(), string(machine), string(kernel)), packages: b.packages.String(),
	}
	dir, err := b.cache.GetIntact(ctx, "image-"+img.Key, func(dir string) error {
		b.Note("Building the image for %s", b.board.Name)
		err := b.writeRoot(ctx, dir)
		if err == nil {
			err = b.disk.Write(ctx, dir, seed)
		}
		return cmp.Or(err, b.Root.Unchanged(), b.Ramdisk.Unchanged(), b.Extras.Unchanged())
	})
	if err != nil {
		return nil, err
	}
	for _, o := range b.Layers {
		if o.Dir != "" {
			img.Overlays = append(img.Overlays, o.Name)
		}
	}
	for name, n := range b.Root {
		if n.Origin != "" {
			img.Origins[name] = n.Origin
		}
	}
	img.Root = filepath.Join(dir, disk.RootFolder)
	img.Built, err = b.disk.Open(dir)
	return img, err
}

// writeRoot writes the tree into a build's folder, and labels it by the file_contexts found there, which are
// the ones that the device will read. A release image also gets its bill of materials.
func (b *builder) writeRoot(ctx context.Context, dir string) error {
	root, err := export(ctx, b.cache, b.Root, filepath.Join(dir, disk.RootFolder))
	if err != nil {
		return err
	}
	contexts, problems := label.Load(root)
	if err := b.Root.Label(contexts); err != nil {
		return errors.Join(problems.Err(), err)
	}
	// After labelling, so that even file_contexts can be left out.
	for _, name := range b.Remove {
		if !b.Root.Remove(name) {
			return errNoSuchFile(name)
		}
		if err := os.RemoveAll(root.LinkPath(name)); err != nil {
			return err
		}
	}
	if !b.Release {
		return nil
	}
	guest, err := GuestDir(b.LibDir, b.board.Arch)
	if err := cmp.Or(err, b.guard().CheckRelease(root)); err != nil {
		return err
	}
	files := maps.Clone(b.Root)
	for prefix, t := range map[string]fstree.Tree{"ramdisk:": b.Ramdisk, "disk:": b.Extras} {
		for name, n := range t {
			files[prefix+name] = n
		}
	}
	return sbom.Write(dir, sbom.Image{
		Name: cmp.Or(b.Name(), b.board.Name), Version: fmt.Sprint(b.ImageVersion()), Files: files, Packages: b.packages, Kernel: b.kernel.Image, GuestDir: guest, Warn: b.Warn,
	})
}

func errNoSuchFile(name string) error {
	return fmt.Errorf("cannot remove %s: the image has no such file", name)
}

// export writes a tree to a folder. The files of whole packages are most of it, and outlast an edit, so builds share
// them. The links lead to a copy, since users may edit the folder, and nothing would mend the packages' own files.
func export(ctx context.Context, c cache.Cache, t fstree.Tree, dir string) (tree.Root, error) {
	fixed := t.Fixed()
	shared, err := c.GetIntact(ctx, "files-"+cache.Key(fixed.Paths()...), func(dir string) error { return fixed.Export(dir + "/files") })
	if err == nil {
		err = t.ExportLinked(dir, shared+"/files")
	}
	if err != nil {
		return tree.Root{}, err
	}
	return tree.Open(dir)
}
