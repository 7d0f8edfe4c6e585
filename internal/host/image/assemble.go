package image

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// assemble writes a build's files into dir. seed is the source of its UUIDs.
func (b *builder) assemble(ctx context.Context, dir, seed string) error {
	if err := b.stage(filepath.Join(dir, rootFolder)); err != nil {
		return err
	}
	if err := b.writeBillOfMaterials(dir); err != nil {
		return err
	}
	if err := writeRamdisk(filepath.Join(dir, ramdiskFile), b.ramdisk); err != nil {
		return err
	}
	if err := b.writeEmulatedDeviceTree(ctx, filepath.Join(dir, emulatedTree)); err != nil {
		return err
	}
	return b.writeDisk(ctx, dir, seed)
}

// stage writes the tree out, and labels it by the file_contexts found there,
// which are the ones that the device will read.
func (b *builder) stage(dir string) error {
	if err := b.root.Export(dir); err != nil {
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

func (b *builder) writeEmulatedDeviceTree(ctx context.Context, file string) error {
	if c, q := b.control(), b.board.QEMU; c != nil {
		firmware, err := b.hostPath(q.Firmware)
		if err != nil {
			return err
		}
		args := []string{"-M", q.Machine, "-smp", fmt.Sprint(q.CPUs), "-m", fmt.Sprint(q.MemoryMiB), "-nodefaults", "-display", "none", "-bios", firmware}
		if q.CPU != "" {
			args = append(args, "-cpu", q.CPU)
		}
		if err := uboot.DumpTree(ctx, b.board.Emulator(), args, file); err != nil {
			return err
		}
		return c.Apply(file, "", false)
	}
	trees := b.board.Kernel.DeviceTrees
	if len(trees) == 0 {
		return nil
	}
	if err := hosttool.Extract(file, b.extras[deviceTreePath(trees[0])].Source, 0, -1); err != nil {
		return err
	}
	for _, edit := range b.board.QEMU.DeviceTreeEdits {
		args := []string{"--type", "s", "--", file, edit.Node, edit.Property}
		if edit.Value != "" {
			args = append(args, edit.Value)
		}
		if _, err := hosttool.Run(ctx, "fdtput", args...); err != nil {
			return fmt.Errorf("edit %s of %s: %w", edit.Node, trees[0], err)
		}
	}
	return nil
}
