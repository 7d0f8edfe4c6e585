package image

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/kernel"
)

// fetchPackages gets every Debian package that the image takes a file from.
func (b *builder) fetchPackages(ctx context.Context) error {
	names := append([]string{busybox.Package}, b.board.Extras...)
	for _, f := range standardPrograms() {
		names = append(names, f.Package)
	}
	for _, f := range b.board.Files() {
		if f.Package != "" {
			names = append(names, f.Package)
		}
	}
	if b.ownKernel() == "" {
		names = append(names, b.board.Kernel.Package)
	}
	opts := debian.Options{
		Dir: b.CacheDir, Arch: b.board.DebianArch(), Pinned: b.Packages, Update: b.Update, Progress: b.progress,
	}
	var err error
	if sources := os.Getenv("SEINIT_APT_SOURCES"); sources != "" {
		if opts.Sources, err = filepath.Abs(sources); err != nil {
			return err
		}
	}
	b.packages, err = debian.Fetch(ctx, opts, names)
	return err
}

func (b *builder) hostPath(f board.File) (string, error) {
	if f.Package != "" {
		return b.packages.Find(f.Package, f.Path)
	}
	_, err := os.Stat(f.Path)
	return f.Path, err
}

func (b *builder) ownKernel() string { return cmp.Or(b.Kernel, b.board.Kernel.Path) }

func (b *builder) openKernel(ctx context.Context) error {
	where, err := b.kernelFiles(ctx)
	if err != nil {
		return err
	}
	if b.kernel, err = kernel.Open(where, b.board.Arch); err != nil {
		return err
	}
	return b.kernel.Check(b.board.Arch)
}

// hurryKernel shortens the kernel's waits for other processors, until the boot is over.
func (b *builder) hurryKernel(context.Context) error {
	if b.kernel.Has("TREE_RCU") {
		b.tuning = "rcupdate.rcu_expedited=1 "
	} else {
		b.root.Remove("/system/etc/init/rcu.rc") // a kernel for one processor has no such setting
	}
	return nil
}

func (b *builder) kernelFiles(ctx context.Context) (string, error) {
	own := b.ownKernel()
	if own == "" {
		image, err := b.packages.Find(b.board.Kernel.Package, "boot/vmlinuz-*")
		return filepath.Dir(filepath.Dir(image)), err
	}
	if filepath.Ext(own) != ".deb" {
		return own, nil
	}
	own, err := filepath.Abs(own)
	if err != nil {
		return "", err
	}
	digest, err := fstree.Tree{"/": fstree.HostFile(0, own)}.Digest()
	if err != nil {
		return "", err
	}
	return b.cache.Get(ctx, "kernel-"+digest, func(dir string) error {
		b.progress("Unpacking %s", own)
		return debian.Unpack(ctx, own, dir)
	})
}

func (b *builder) addModules(context.Context) error {
	early, late := b.board.Kernel.RamdiskModules, b.board.Kernel.VendorModules
	needed := slices.Concat(early, late)
	if b.Kernel != "" {
		// The board's optional modules were chosen for another kernel.
		needed = early
	}
	if missing, certain := b.kernel.Lacks(needed); len(missing) > 0 && certain {
		return fmt.Errorf("board %s needs drivers that %s has neither built in nor as modules: %s",
			b.board.Name, b.kernel.Image, strings.Join(missing, ", "))
	} else if len(missing) > 0 {
		b.warn("%s comes with no modules.builtin; taking these to be built in: %s", b.kernel.Image, strings.Join(missing, ", "))
	}
	if err := b.putModules(b.ramdisk, "/lib/modules", early, true); err != nil {
		return err
	}
	// These are loaded only if the boot is a trial, and if the processor has the instructions.
	if spare := []string{"softdog", "sha2-ce"}; b.signer != nil {
		if err := b.putModules(b.ramdisk, "/lib/modules", slices.Concat(early, spare), false); err != nil {
			return err
		}
	}
	return b.putModules(b.root, "/vendor/lib/modules", late, false)
}

func (b *builder) putModules(t fstree.Tree, dir string, names []string, load bool) error {
	files, err := b.kernel.Modules(names, load)
	if err != nil {
		return err
	}
	for name, data := range files {
		if _, err := t.Add(path.Join(dir, name), fstree.File(0o644, data)); err != nil {
			return err
		}
	}
	return nil
}

// gatherExtras collects what goes on the disk, or to QEMU, outside the root tree.
func (b *builder) gatherExtras(context.Context) error {
	files := map[string]string{}
	var err error
	for _, name := range b.board.Kernel.DeviceTrees {
		if files[deviceTreePath(name)], err = b.kernel.DeviceTree(name); err != nil {
			return err
		}
	}
	for _, l := range b.board.Loaders {
		if files[loaderPath(l)] != "" {
			return fmt.Errorf("board %s has two loaders at offset %d", b.board.Name, l.Offset)
		}
		if files[loaderPath(l)], err = b.hostPath(l.File); err != nil {
			return err
		}
	}
	if b.hasBootPartition() || b.usesFIT() {
		files["/boot/vmlinuz"] = b.kernel.Image
	}
	for name, source := range files {
		if _, err := b.extras.Add(name, fstree.HostFile(0o644, source)); err != nil {
			return err
		}
	}
	return nil
}

func deviceTreePath(name string) string { return path.Join("/boot/dtbs", name) }

func loaderPath(l board.Loader) string { return fmt.Sprintf("/loaders/%d", l.Offset) }
