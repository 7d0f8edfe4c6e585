package image

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/uboot"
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
	if err := b.writeEmulatedDeviceTree(ctx, filepath.Join(dir, emulatedTree)); err != nil {
		return err
	}
	return b.writeDisk(ctx, dir, seed)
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
	tree, err := dt.ReadFile(b.extras[deviceTreePath(trees[0])].Source)
	if err != nil {
		return fmt.Errorf("%s: %w", trees[0], err)
	}
	for _, edit := range b.board.QEMU.DeviceTreeEdits {
		node := tree.RootNode
		for name := range strings.FieldsFuncSeq(edit.Node, func(c rune) bool { return c == '/' }) {
			if node = childNamed(node, name); node == nil {
				return fmt.Errorf("board %s edits the node %s, which %s lacks", b.board.Name, edit.Node, trees[0])
			}
		}
		property := dt.Property{Name: edit.Property}
		if edit.Value != "" {
			property = dt.PropertyString(edit.Property, edit.Value)
		}
		node.Update(property)
	}
	return hosttool.Replace(file, func(f *os.File) error { _, err := tree.Write(f); return err })
}

// childNamed also takes a name without its unit address, as libfdt does.
func childNamed(node *dt.Node, name string) *dt.Node {
	i, found := node.FindFirstMatchingChildIndex(func(n *dt.Node) bool { return n.Name == name || strings.HasPrefix(n.Name, name+"@") })
	if !found {
		return nil
	}
	return node.Children[i]
}
