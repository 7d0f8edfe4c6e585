package image

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// assemble writes a build's files into dir. seed is the source of its UUIDs.
func (b *builder) assemble(ctx context.Context, dir, seed string) error {
	if err := b.stage(ctx, filepath.Join(dir, rootFolder)); err != nil {
		return err
	}
	if err := b.writeBillOfMaterials(dir); err != nil {
		return err
	}
	if err := writeRamdisk(filepath.Join(dir, ramdiskFile), b.ramdisk); err != nil {
		return err
	}
	d := &diskWriter{builder: b, dir: dir, seed: seed, files: maps.Clone(b.extras)}
	return run(ctx, d.write, d.writeEmulatedTree)
}

// stage writes the tree out, and labels it by the file_contexts found there,
// which are the ones that the device will read.
func (b *builder) stage(ctx context.Context, dir string) error {
	if err := b.exportRoot(ctx, dir); err != nil {
		return err
	}
	root, err := tree.Open(dir)
	if err != nil {
		return err
	}
	contexts, problems := label.Load(root)
	if err := b.root.Label(contexts); err != nil {
		return errors.Join(problems.Err(), err)
	}
	// After labelling, so that even file_contexts can be left out.
	for _, name := range b.Remove {
		if !b.root.Remove(name) {
			return fmt.Errorf("cannot remove %s: the image has no such file", name)
		}
		if err := os.RemoveAll(root.LinkPath(name)); err != nil {
			return err
		}
	}
	return b.checkRelease(root)
}

func writeRamdisk(file string, t fstree.Tree) error {
	return hosttool.Replace(file, func(f *os.File) error {
		w := bufio.NewWriter(f)
		return errors.Join(t.WriteRamdisk(w), w.Flush())
	})
}
