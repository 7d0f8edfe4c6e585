package image

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/handover"
)

// androidPartitions are what the handover program mounts.
var androidPartitions = []board.Partition{
	{Name: "system", Mount: "/"},
	{Name: "metadata", Mount: "/metadata", SizeMiB: 16, Writable: true},
	{Name: DataPartition, Mount: "/data", SizeMiB: 128, Writable: true},
}

// BuildAndroid builds the tree that opts.Android names, for the kernel and the
// machine of the board. edit, if set, has the last word on the tree's files.
func BuildAndroid(ctx context.Context, opts Options, edit func(fstree.Tree) error) (*Image, error) {
	b, err := newBuilder(opts)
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
	addDrivers := func(context.Context) error {
		for _, need := range [][2]string{{"apexd", "loop"}, {"apexd", "dm-verity"}, {"vold", "dm-mod"}, {"vold", "configfs"}, {"vold", "fuse"}} {
			if missing, _ := b.kernel.Lacks(need[1:]); missing == nil && android.File(files, "/system/bin/"+need[0]) != nil {
				b.board.Kernel.RamdiskModules = append(slices.Clip(b.board.Kernel.RamdiskModules), need[1])
			}
		}
		if android.File(files, "/system/bin/servicemanager") == nil {
			return nil
		}
		return b.addBinder()
	}
	// These fill b.root with what the tree may borrow.
	if err := run(ctx, b.fetchPackages, b.addDeviceTrees, addDrivers, b.addPartPrograms, b.gatherExtras); err != nil {
		return nil, err
	}
	if err := b.putModules(ctx, nil); err != nil {
		return nil, err
	}
	lent := b.root.Cut(binDir)
	if b.ramdisk["/"+handover.Program], err = b.guestProgram("instrument"); err != nil {
		return nil, err
	}
	b.root = files
	arguments, err := b.prepareAndroid(ctx, lent)
	if err == nil && edit != nil {
		err = edit(b.root)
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

// addBinder gives the tree's services the devices through which they talk, if
// the kernel has the driver under the name that Debian gives it.
func (b *builder) addBinder() error {
	const module = "binder_linux"
	if missing, _ := b.kernel.Lacks([]string{module}); missing != nil {
		return nil
	}
	b.board.Kernel.RamdiskModules = append(slices.Clone(b.board.Kernel.RamdiskModules), module)
	_, err := b.ramdisk.Add("/lib/modules/modules.options", fstree.File(0o644, []byte("options "+module+" devices=binder,hwbinder,vndbinder\n")))
	return err
}

func (b *builder) prepareAndroid(ctx context.Context, lent fstree.Tree) (arguments []string, err error) {
	for _, o := range b.Layers {
		if hasFolder(o, policyFolder) {
			return nil, fmt.Errorf("%s cannot join a policy that is already built; put the changed CIL and context files in the overlay, at their device paths",
				filepath.Join(o.Name, policyFolder))
		}
	}
	if err := run(ctx, b.readOverlays, b.addOverlays, b.applyFSConfigs, b.addKeys, b.refuseStrayLinks); err != nil {
		return nil, err
	}
	opts := android.Options{Arch: b.board.Arch, CacheDir: filepath.Dir(b.CacheDir), Note: b.progress, Tools: map[string]*fstree.Node{}}
	if !b.KeepInit {
		opts.Init = lent["/init"]
	}
	for name, n := range lent {
		// The links are the commands of toolbox and busybox.
		if name = name[1:]; n.Type() == syscall.S_IFLNK || slices.Contains(append([]string{"sh", "toolbox", "busybox"}, b.Instruments...), name) {
			opts.Tools[name] = n
		}
	}
	// Android's policies give this name a domain of its own.
	delete(opts.Tools, "su")
	delete(opts.Tools, "ueventd") // a name of init, and no command
	// The log is the tree's own affair.
	delete(opts.Tools, "log")
	delete(opts.Tools, "logcat")
	return android.Prepare(ctx, b.root, opts)
}
