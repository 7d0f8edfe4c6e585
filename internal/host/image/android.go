package image

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/handover"
)

// androidPartitions are what the handover program mounts.
var androidPartitions = []board.Partition{
	{Name: "system", Mount: "/"},
	{Name: "metadata", Mount: "/metadata", SizeMiB: 16, Writable: true},
	{Name: gpt.DataPartition, Mount: "/data", SizeMiB: 128, Writable: true},
}

// BuildAndroid builds the tree that opts.Android names, for the kernel and the
// machine of the board. edit, if set, has the last word on the tree's files.
func BuildAndroid(ctx context.Context, opts Options, edit func(fstree.Tree) error) (*Image, error) {
	b, err := newBuilder(ctx, opts)
	if err != nil {
		return nil, err
	}
	b.Layers, b.Facts = b.Layers[len(b.board.Overlays):], nil
	b.board.Partitions, b.board.Loaders, b.board.Programs, b.board.QEMU.Firmware = androidPartitions, nil, nil, board.File{}
	b.board.Kernel.VendorModules, b.board.Network = nil, ""
	files, err := android.Read(opts.Android)
	if err != nil {
		return nil, err
	}
	drivers, options := android.Drivers(files)
	if err := b.gatherLent(ctx, drivers); err != nil {
		return nil, err
	}
	b.Ramdisk["/lib/modules/modules.options"] = fstree.File(0o644, []byte(options))
	lent := b.Root.Cut(binDir)
	clear(b.Root)
	maps.Copy(b.Root, files)
	arguments, err := b.prepareAndroid(ctx, lent)
	if err == nil && edit != nil {
		err = edit(b.Root)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", opts.Android, err)
	}
	img, err := b.finish(ctx)
	if err != nil {
		return nil, err
	}
	img.Cmdline = strings.TrimSpace(fmt.Sprintf("console=%s,%d security=selinux printk.devkmsg=on panic=5 rdinit=/%s %s %s",
		b.board.Console, b.board.Baud, handover.Program, strings.Join(arguments, " "), b.board.Append))
	return img, nil
}

// gatherLent collects what a system that is not ours may borrow, with those of some further drivers that the kernel has.
func (b *builder) gatherLent(ctx context.Context, drivers []string) error {
	if err := run(ctx, b.fetchPackages, b.addDeviceTrees, b.addPartPrograms, b.fillDisk); err != nil {
		return err
	}
	missing, _ := b.kernel.Lacks(drivers)
	b.board.Kernel.RamdiskModules = slices.Concat(b.board.Kernel.RamdiskModules, slices.DeleteFunc(drivers, func(name string) bool { return slices.Contains(missing, name) }))
	first, err := b.guestProgram("instrument")
	b.Ramdisk["/"+handover.Program] = first
	return cmp.Or(err, b.putModules(ctx, nil))
}

func (b *builder) prepareAndroid(ctx context.Context, lent fstree.Tree) (arguments []string, err error) {
	for _, o := range b.Layers {
		if hasFolder(o, policyFolder) {
			return nil, fmt.Errorf("%s cannot join a policy that is already built; put the changed CIL and context files in the overlay, at their device paths",
				filepath.Join(o.Name, policyFolder))
		}
	}
	if err := run(ctx, b.readOverlays, b.addOverlays, b.applyFSConfigs); err != nil {
		return nil, err
	}
	if _, err := b.Apply(b.Root); err != nil { // the tree keeps its own properties
		return nil, err
	}
	if err := b.guard().StrayLinks(); err != nil {
		return nil, err
	}
	opts := android.Options{Arch: b.board.Arch, CacheDir: filepath.Dir(b.CacheDir), Note: b.Note, Tools: map[string]*fstree.Node{}}
	if !b.KeepInit {
		opts.Init = lent["/init"]
	}
	for name, n := range lent {
		// The links are the commands of toolbox and busybox.
		if name = name[1:]; n.Type() == syscall.S_IFLNK || slices.Contains(append([]string{"sh", "toolbox", "busybox"}, b.Instruments...), name) {
			opts.Tools[name] = n
		}
	}
	return android.Prepare(ctx, b.Root, opts)
}
