package image

import (
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/disk"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/kernel"
	"github.com/seinit/seinit/internal/host/image/part"
)

func (b *builder) openKernel(ctx context.Context) (*kernel.Kernel, error) {
	switch own := b.OwnKernel(); {
	case own == "":
		return kernel.OpenPackages(b.packages.Dirs(b.board.Kernel.Package), b.board.Arch)
	case filepath.Ext(own) == ".deb":
		return kernel.OpenDeb(ctx, b.cache, own, b.board.Arch, b.Note)
	default:
		return kernel.Open(own, b.board.Arch)
	}
}

// addModules adds the drivers of the board, the product and the parts.
func (b *builder) addModules(ctx context.Context) error {
	for _, name := range b.Product.Modules {
		if missing, certain := b.kernel.Lacks([]string{name}); missing != nil && certain {
			return b.Product.Errorf(name, "%s has no driver %q, built in or as a module", filepath.Base(b.kernel.Image), name)
		}
	}
	return b.putModules(ctx, part.Select(b.Facts))
}

func (b *builder) putModules(ctx context.Context, parts []part.Part) error {
	const vendor = "/vendor/lib/modules"
	early := slices.Clone(b.board.Kernel.RamdiskModules)
	late := map[string][]string{vendor: slices.Concat(b.board.Kernel.VendorModules, b.Product.Modules)}
	var spare, required []string
	for _, p := range parts {
		early, spare, required = append(early, p.RamdiskModules...), append(spare, p.SpareModules...), append(required, p.RequiredModules...)
		for dir, names := range p.Modules {
			late[dir] = append(late[dir], names...)
		}
	}
	if required = append(required, early...); b.Kernel == "" { // or else the board's optional modules were chosen for another kernel
		required = append(required, b.board.Kernel.VendorModules...)
	}
	if missing, certain := b.kernel.Lacks(required); len(missing) > 0 && certain {
		return fmt.Errorf("this image of %s needs drivers that %s has neither built in nor as modules: %s",
			b.board.Name, b.kernel.Image, strings.Join(missing, ", "))
	} else if len(missing) > 0 {
		b.Warn("%s comes with no modules.builtin; taking these to be built in: %s", b.kernel.Image, strings.Join(missing, ", "))
	}
	put := func(t fstree.Tree, dir string, names []string, load bool) error {
		unpack := func() (map[string][]byte, error) { return b.kernel.Modules(names, load) }
		var files map[string][]byte
		var err error
		if b.OwnKernel() != "" {
			files, err = unpack()
		} else { // which would take half of a build that is cached
			files, err = cache.Value(ctx, b.cache, "modules-"+cache.OwnKey(b.packages.String(), b.kernel.Image, fmt.Sprintf("%q %v", names, load)), unpack)
		}
		for name, data := range files {
			err = errors.Join(err, t.Put(path.Join(dir, name), fstree.File(0o644, data)))
		}
		return err
	}
	err := put(b.Ramdisk, "/lib/modules", early, true)
	if spare != nil { // modules.load stays as it is
		err = errors.Join(err, put(b.Ramdisk, "/lib/modules", append(early, spare...), false))
	}
	for dir, names := range late {
		err = errors.Join(err, put(b.Root, dir, names, false))
	}
	return err
}

// addDeviceTrees adds the board's, and adds the drivers that they call for to the board's lists.
func (b *builder) addDeviceTrees(ctx context.Context) error {
	k := &b.board.Kernel
	if len(k.DeviceTrees) == 0 {
		return nil
	}
	trees, drivers, err := b.kernel.DeviceTrees(ctx, b.cache, k.DeviceTrees, k.DeviceTreeOverlays)
	for name, data := range trees {
		err = errors.Join(err, b.Extras.Put(disk.TreePath(name), fstree.File(0o644, data)))
	}
	for _, lack := range drivers.Lacking {
		b.Warn("%s", lack)
	}
	k.RamdiskModules, k.VendorModules = slices.Concat(k.RamdiskModules, drivers.Early, []string{"crc32c_generic", "ext4"}), slices.Concat(k.VendorModules, drivers.Late)
	return err
}
