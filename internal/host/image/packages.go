package image

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/install"
	"github.com/seinit/seinit/internal/host/image/part"
)

// fetchPackages gets every Debian package that the image takes a file from, and opens the kernel.
func (b *builder) fetchPackages(ctx context.Context) error {
	var names []string
	for _, p := range b.parts() {
		for _, f := range p.Files {
			names = append(names, f.Package)
		}
	}
	for _, f := range b.board.Files() {
		if f.Package != "" {
			names = append(names, f.Package)
		}
	}
	if b.ownKernel() == "" {
		names = append(names, b.board.Kernel.Package)
	}
	opts, err := b.debianOptions()
	if err != nil {
		return err
	}
	opts.Arch, opts.Pinned, opts.Whole = b.board.DebianArch(), b.Packages, b.Product.Packages
	if b.packages, err = debian.Fetch(ctx, opts, names); err != nil {
		if unknown, ok := errors.AsType[*debian.UnknownError](err); ok && slices.Contains(opts.Whole, unknown.Name) {
			return b.Product.Errorf(unknown.Name, "%v", err)
		}
		return err
	}
	b.Learn("package", b.packages.Whole...)
	if b.kernel, err = b.openKernel(ctx); err == nil {
		err = b.kernel.Check(b.board.Arch)
	}
	if err == nil {
		b.Learn("kernel", slices.DeleteFunc(part.Asked("kernel"), func(option string) bool { return !b.kernel.Has(option) })...)
	}
	return err
}

func (b *builder) debianOptions() (opts debian.Options, err error) {
	opts = debian.Options{Dir: b.CacheDir, Release: b.Debian, Lock: b.Lock, Update: b.Update, Progress: b.progress}
	if sources := os.Getenv("SEINIT_APT_SOURCES"); sources != "" {
		opts.Sources, err = filepath.Abs(sources)
	}
	return opts, err
}

func (b *builder) addWholePackages(ctx context.Context) error {
	if len(b.packages.Whole) == 0 {
		return nil
	}
	host, err := b.debianOptions()
	if err != nil {
		return err
	}
	return install.Packages(ctx, b.root, b.packages, install.Options{Cache: b.cache, Host: host})
}

// exportRoot writes the tree to a folder. The files of whole packages are most of it, and outlast an edit, so builds
// share them. The links lead to a copy, since users may edit the folder, and nothing would mend the packages' own files.
func (b *builder) exportRoot(ctx context.Context, dir string) error {
	if len(b.packages.Whole) == 0 {
		return b.root.Export(dir)
	}
	fixed := b.root.Fixed()
	shared, err := getIntact(ctx, b.cache, "files-"+cache.Key(fixed.Paths()...), func(dir string) error { return fixed.Export(dir + "/files") })
	if err != nil {
		return err
	}
	return b.root.ExportLinked(dir, shared+"/files")
}

func (b *builder) hostPath(f board.File) (string, error) {
	if f.Package != "" {
		return b.packages.Find(f.Package, f.Path)
	}
	_, err := os.Stat(f.Path)
	return f.Path, err
}

// boardFile returns a file that board.toml names. One of the host's is the user's, and so has an origin.
func (b *builder) boardFile(f board.File) (*fstree.Node, error) {
	source, err := b.hostPath(f)
	n := fstree.HostFile(0o644, source)
	if f.Package == "" {
		n.Origin = f.Path
	}
	return n, err
}
