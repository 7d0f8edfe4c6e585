package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/kernel"
	"github.com/seinit/seinit/internal/host/image/part"
)

func (b *builder) ownKernel() string { return cmp.Or(b.Kernel, b.board.Kernel.Path) }

func (b *builder) openKernel(ctx context.Context) (*kernel.Kernel, error) {
	own := b.ownKernel()
	if own == "" {
		return kernel.OpenPackages(b.packages.Dirs(b.board.Kernel.Package), b.board.Arch)
	} else if filepath.Ext(own) != ".deb" {
		return kernel.Open(own, b.board.Arch)
	}
	own, err := filepath.Abs(own)
	if err != nil {
		return nil, err
	}
	debs, err := debian.KernelDebs(ctx, own)
	if err != nil {
		return nil, err
	}
	var dirs []string
	for _, deb := range debs {
		digest, err := fstree.Tree{"/": fstree.HostFile(0, deb)}.Digest()
		if err != nil {
			return nil, err
		}
		dir, err := b.cache.Get(ctx, "kernel-"+digest, func(dir string) error {
			b.progress("Unpacking %s", deb)
			return debian.Unpack(ctx, deb, dir)
		})
		if err != nil {
			return nil, err
		}
		dirs = append(dirs, dir)
	}
	return kernel.OpenPackages(dirs, b.board.Arch)
}

// addModules adds the drivers of the board, the product and the parts.
func (b *builder) addModules(ctx context.Context) error {
	for _, name := range b.Product.Modules {
		if missing, certain := b.kernel.Lacks([]string{name}); missing != nil && certain {
			return b.Product.Errorf(name, "%s has no driver %q, built in or as a module", filepath.Base(b.kernel.Image), name)
		}
	}
	return b.putModules(ctx, b.parts())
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
		b.warn("%s comes with no modules.builtin; taking these to be built in: %s", b.kernel.Image, strings.Join(missing, ", "))
	}
	put := func(t fstree.Tree, dir string, names []string, load bool) error {
		files, err := b.modules(ctx, names, load)
		for name, data := range files {
			err = errors.Join(err, t.Put(path.Join(dir, name), fstree.File(0o644, data)))
		}
		return err
	}
	err := put(b.ramdisk, "/lib/modules", early, true)
	if spare != nil { // modules.load stays as it is
		err = errors.Join(err, put(b.ramdisk, "/lib/modules", append(early, spare...), false))
	}
	for dir, names := range late {
		err = errors.Join(err, put(b.root, dir, names, false))
	}
	return err
}

// modules is Kernel.Modules. Debian's are kept in the cache, since to unpack them takes half of a build that is cached.
func (b *builder) modules(ctx context.Context, names []string, load bool) (map[string][]byte, error) {
	if b.ownKernel() != "" {
		return b.kernel.Modules(names, load)
	}
	dir, err := getIntact(ctx, b.cache, "modules-"+cache.Key(b.self, b.packages.String(), b.kernel.Image, fmt.Sprintf("%q %v", names, load)), func(dir string) error {
		files, err := b.kernel.Modules(names, load)
		err = errors.Join(err, os.Mkdir(filepath.Join(dir, "files"), 0o755))
		for name, data := range files {
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, "files", name), data, 0o644))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(filepath.Join(dir, "files"))
	files := map[string][]byte{}
	for _, e := range entries {
		if err == nil {
			files[e.Name()], err = os.ReadFile(filepath.Join(dir, "files", e.Name()))
		}
	}
	return files, err
}
