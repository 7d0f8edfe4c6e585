package image

import (
	"bytes"
	"cmp"
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

const (
	binDir = "/system/bin"
	libDir = "/system/lib"
)

// GuestDir returns the folder with init, ueventd and toolbox for arch. libDir
// is as in Options.
func GuestDir(libDir, arch string) (string, error) {
	dirs := []string{cmp.Or(libDir, os.Getenv("SEINIT_LIBDIR"))}
	if dirs[0] == "" {
		self, err := hosttool.Self()
		if err != nil {
			return "", err
		}
		prefix := filepath.Dir(filepath.Dir(self))
		dirs = []string{filepath.Join(prefix, "lib/seinit"), prefix}
	}
	for _, dir := range dirs {
		if _, err := os.Stat(filepath.Join(dir, arch, "init")); err == nil {
			return filepath.Abs(filepath.Join(dir, arch))
		}
	}
	return "", fmt.Errorf("no %s/init in %s: run `make build`, or name its folder in $SEINIT_LIBDIR", arch, strings.Join(dirs, " or "))
}

// guestProgram reads one of our programs at once, as a compiler may be about to replace it.
func (b *builder) guestProgram(name string) (*fstree.Node, error) {
	dir, err := GuestDir(b.LibDir, b.board.Arch)
	var data []byte
	if err == nil {
		data, err = os.ReadFile(filepath.Join(dir, name))
	}
	return fstree.File(0o755, data), err
}

// addGoPrograms builds the product's programs. Each keeps its file in the
// cache, by which the go command sees that it has nothing to link.
func (b *builder) addGoPrograms(ctx context.Context) error {
	for _, name := range slices.Sorted(maps.Keys(b.Product.Programs)) {
		pkg := b.Product.Programs[name]
		if brought := b.Root.Lookup(name); brought != nil && brought.Origin != "" {
			b.Warn("%s is left out: %s is built from %s", brought.Origin, name, pkg)
		}
		data, err := b.goBuild(ctx, pkg)
		if err == nil && !bytes.HasPrefix(data, []byte(elf.ELFMAG)) {
			err = errors.New("it is not a package main")
		}
		if err != nil {
			return cmp.Or(ctx.Err(), b.Product.Errorf(name, "%s: %v", pkg, err))
		}
		n := fstree.File(0o755, data)
		n.Origin = filepath.Join(b.Product.Dir, pkg)
		if err := b.Root.Put(name, fstree.Program(n)); err != nil {
			return b.Product.Errorf(name, "%v", err)
		}
	}
	return nil
}

func (b *builder) goBuild(ctx context.Context, pkg string) ([]byte, error) {
	module, err := filepath.Abs(b.Product.Dir)
	if err != nil {
		return nil, err
	}
	dir, err := b.cache.Get(ctx, "program-"+cache.Key(module, pkg, b.board.Arch), func(string) error { return nil })
	if err != nil {
		return nil, err
	}
	unlock, err := cache.Lock(ctx, filepath.Join(dir, "busy"))
	if err != nil {
		return nil, err
	}
	defer unlock()
	program := filepath.Join(dir, "program")
	if err := hosttool.GoBuild(ctx, module, pkg, b.board.Arch, program); err != nil {
		return nil, err
	}
	return os.ReadFile(program)
}
