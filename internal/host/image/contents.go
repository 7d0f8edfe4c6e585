package image

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/inventory"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/ext4"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/part"
	"github.com/seinit/seinit/internal/host/product"
)

// spareMiB is the room that a partition which is sized to fit gets for `seinit
// sync` and `adb push`, over as much again as it holds.
const spareMiB = 64

// KernelPart is the kernel's name among an inventory's parts.
const KernelPart = "the kernel"

// Contents is what a debug image would hold, for bringing a device up to date.
type Contents struct {
	// Files has what is on the read-only partitions, not yet labelled.
	Files     fstree.Tree
	Inventory *inventory.Inventory

	opts Options
}

// Gather is the first half of Build, with Options.ForSync: it makes no disk.
func Gather(ctx context.Context, opts Options) (*Contents, error) {
	opts.ForSync = true
	b, err := newBuilder(ctx, opts)
	if err != nil {
		return nil, err
	}
	if err := b.gather(ctx); err != nil {
		return nil, err
	}
	for _, name := range b.Remove {
		if !maps.Clone(b.Root).Remove(name) {
			return nil, errNoSuchFile(name)
		}
	}
	files, inv, err := b.takeInventory()
	return &Contents{Files: files, Inventory: inv, opts: opts}, err
}

// Policy returns the compiled policy that a boot of the image would load.
func (c *Contents) Policy(ctx context.Context) ([]byte, error) {
	const precompiled = "/vendor/etc/selinux/precompiled_sepolicy"
	for _, name := range []string{precompiled, "/sepolicy"} {
		if n := c.Files[name]; n != nil && n.Type() == syscall.S_IFREG {
			return n.Bytes()
		}
	}
	policy, err := Policy(ctx, c.opts)
	if err != nil {
		return nil, err
	}
	return policy.Binary, nil
}

// takeInventory returns the files that a running device can be given, and their record.
func (b *builder) takeInventory() (fstree.Tree, *inventory.Inventory, error) {
	files := b.Root.Without(b.Remove...)
	if err := files.Put(path.Dir(inventory.Path), fstree.Dir(0o755)); err != nil {
		return nil, nil, err
	}
	delete(files, inventory.Path)
	// What is mounted on these folders hides them, and belongs to the device.
	hidden := strings.Fields("/dev /proc /sys /mnt /tmp /config /second_stage_resources /metadata /cache /data")
	for _, p := range b.board.Partitions {
		if p.HoldsData() {
			hidden = append(hidden, p.Mount)
		}
	}
	first := fstree.New()
	for _, dir := range hidden {
		for name, n := range files.Cut(dir) {
			first[path.Join(dir, name)] = n
		}
		delete(files, dir)
	}

	layout, err := json.Marshal(b.board.Partitions)
	if err != nil {
		return nil, nil, err
	}
	inv := &inventory.Inventory{
		Board: b.board.Arch + " " + b.board.Name, Files: map[string]inventory.Content{},
		Parts: map[string]string{"the partitions": cache.Key(string(layout)), "the kernel command line": cache.Key(b.disk.Cmdline(""))},
	}
	if b.Lock != "" {
		inv.Sources = []string{product.FileName}
	}
	for _, o := range b.Layers[len(b.board.Overlays):] {
		inv.Sources = append(inv.Sources, filepath.Base(o.Dir))
	}
	for name, t := range map[string]fstree.Tree{
		KernelPart: {"/": fstree.HostFile(0, b.kernel.Image)}, "the ramdisk": b.Ramdisk,
		"the boot loader or device trees": b.Extras, "the files that /data starts with": first,
	} {
		if inv.Parts[name], err = t.Digest(); err != nil {
			return nil, nil, err
		}
	}
	for name, n := range files {
		sum, err := n.Sum()
		if err != nil {
			return nil, nil, err
		}
		inv.Files[name] = inventory.Content{Sum: fmt.Sprintf("%.16x", sum), Time: ext4.Time * 1e9}
	}
	return files, inv, nil
}

// addInventory does what a part's Inventory asks for.
func (b *builder) addInventory(context.Context) error {
	if !slices.ContainsFunc(part.Select(b.Facts), func(p part.Part) bool { return p.Inventory }) {
		return nil
	}
	files, inv, err := b.takeInventory()
	if err != nil {
		return err
	}
	if err := b.Root.Put(inventory.Path, fstree.File(0o644, inv.Marshal())); err != nil {
		return err
	}
	b.board.Partitions = slices.Clone(b.board.Partitions)
	for i, p := range b.board.Partitions {
		if !p.IsSystem() {
			continue
		}
		b.board.Partitions[i].Writable = true
		if p.SizeMiB != 0 {
			continue
		}
		var size int64
		for _, n := range maps.Clone(files).Cut(p.Mount) {
			bytes, err := n.Size()
			if err != nil {
				return err
			}
			size += bytes + 4096
		}
		// Coarse, so that a small edit does not move /data.
		b.board.Partitions[i].SizeMiB = (2*size/(spareMiB<<20) + 2) * spareMiB
	}
	return nil
}
