package disk

import (
	"cmp"
	"context"
	"crypto/rsa"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

// standInControl returns what the U-Boot of QEMU's virt machine is told, or nil if it is not used or is left to itself.
func (d *Disk) standInControl() *uboot.Control {
	c := &uboot.Control{Console: d.emulatedConsole}
	switch {
	case d.usesFIT() && d.AB:
		c.Command = uboot.OnVirtio(uboot.TwoSlots(uboot.StartFITPartition()))
	case d.usesFIT():
		c.Command = uboot.OnVirtio(uboot.OneSlot(uboot.BootPartition, uboot.StartFITPartition()))
	case !d.AB || d.board.QEMU.Firmware.Path == "":
		return nil
	case d.loaderVerifies:
		// This U-Boot would leave the ramdisk where a 32-bit kernel unpacks itself.
		c.Command = "setenv initrd_high; " + uboot.OnVirtio(uboot.TwoSlots(uboot.StartFITFile(d.board.Kernel.DeviceTrees)))
	default:
		c.Command = uboot.FindScript()
		return c
	}
	c.Key = d.signer.Public().(*rsa.PublicKey)
	return c
}

// writeEmulatedTree writes the device tree that QEMU is given, if any.
func (d *writer) writeEmulatedTree(ctx context.Context) error {
	file, q := filepath.Join(d.dir, EmulatedTree), d.board.QEMU
	if c := d.standInControl(); c != nil {
		firmware, err := q.Firmware.Find(d.content.Packages)
		if err != nil {
			return err
		}
		args := []string{"-M", q.Machine, "-smp", fmt.Sprint(q.CPUs), "-m", fmt.Sprint(q.MemoryMiB), "-nodefaults", "-display", "none", "-bios", firmware}
		if q.CPU != "" {
			args = append(args, "-cpu", q.CPU)
		}
		if err := uboot.DumpTree(ctx, d.board.Emulator(), args, file); err != nil {
			return err
		}
		return c.Apply(file, "", false)
	}
	trees := d.board.Kernel.DeviceTrees
	if len(trees) == 0 {
		return nil
	}
	// A loader that QEMU starts in the firmware's place gets the tree that the firmware would give it.
	data, err := cmp.Or(d.files[path.Join(fatFolder, path.Base(trees[0]))], d.content.Extras[TreePath(trees[0])]).Bytes()
	if err == nil {
		data, err = uboot.EditTrees(data, func(root *dt.Node) error { return editForQEMU(d.board, root) })
	}
	return cmp.Or(err, os.WriteFile(file, data, 0o644))
}

// editForQEMU makes the board's edits to the first of its trees.
func editForQEMU(b *board.Board, root *dt.Node) error {
	for _, edit := range b.QEMU.DeviceTreeEdits {
		node := root
		for name := range strings.FieldsFuncSeq(edit.Node, func(c rune) bool { return c == '/' }) {
			// A name may lack its unit address, as with libfdt.
			i, found := node.FindFirstMatchingChildIndex(func(n *dt.Node) bool { return n.Name == name || strings.HasPrefix(n.Name, name+"@") })
			if !found {
				return fmt.Errorf("board %s edits the node %s, which %s lacks", b.Name, edit.Node, b.Kernel.DeviceTrees[0])
			}
			node = node.Children[i]
		}
		property := dt.Property{Name: edit.Property}
		if edit.Value != "" {
			property = dt.PropertyString(edit.Property, edit.Value)
		}
		node.Update(property)
	}
	return nil
}
