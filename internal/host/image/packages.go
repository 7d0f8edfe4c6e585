package image

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/install"
	"github.com/seinit/seinit/internal/host/image/part"
)

// fetchPackages gets every Debian package that the image takes a file from, and opens the kernel.
// Only then are the facts "package:" and "kernel:" known, so those cannot bring a further package.
func (b *builder) fetchPackages(ctx context.Context) error {
	var names []string
	for _, p := range part.Select(b.Facts) {
		for _, f := range p.Files {
			names = append(names, f.Package)
		}
	}
	for _, f := range b.board.Files() {
		if f.Package != "" {
			names = append(names, f.Package)
		}
	}
	if b.OwnKernel() == "" {
		names = append(names, b.board.Kernel.Package)
	}
	opts := b.debianOptions()
	opts.Arch, opts.Pinned, opts.Whole = b.board.DebianArch(), b.Packages, b.Product.Packages
	var err error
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

func (b *builder) debianOptions() debian.Options {
	return debian.Options{Dir: b.CacheDir, Release: b.Debian, Lock: b.Lock, Update: b.Update, Sources: os.Getenv("SEINIT_APT_SOURCES"), Progress: b.Note}
}

func (b *builder) addWholePackages(ctx context.Context) error {
	if len(b.packages.Whole) == 0 {
		return nil
	}
	return install.Packages(ctx, b.Root, b.packages, install.Options{Cache: b.cache, Host: b.debianOptions()})
}
