package image

import (
	"context"
	"crypto/rsa"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/pkg/fstab"
)

// An update must fit the partitions of the first image, so with two slots those that a board leaves open get these sizes.
const slotRootMiB, slotOtherMiB, slotBootMiB = 256, 128, 64

func isVerified(p board.Partition) bool { return p.Mount != "" && !p.Writable }

func (b *builder) hasBootPartition() bool {
	return slices.ContainsFunc(b.board.Partitions, func(p board.Partition) bool { return p.Boot })
}

// usesFIT reports whether the chain of trust starts at the boot loader.
func (b *builder) usesFIT() bool {
	return b.signer != nil && b.board.QEMU.FITFirmware.Path != "" && !b.hasBootPartition()
}

// planVerification changes the board to suit --avb-key and --ab.
func (b *builder) planVerification(ctx context.Context) (err error) {
	if b.AVBKey == "" {
		return nil
	}
	if b.signer, err = b.Signer(ctx); err != nil {
		return err
	}
	for _, p := range b.board.Partitions {
		switch {
		case p.Mount == "/" && p.Writable:
			return fmt.Errorf("board %s: the partition %s is writable, so it cannot be verified", b.board.Name, p.Name)
		case slices.Contains([]string{avb.Partition, slots.Partition, uboot.LoaderPartition, uboot.BootPartition}, p.Name) && !p.Boot:
			return fmt.Errorf("board %s: a verified image needs the name of the partition %s for one of its own", b.board.Name, p.Name)
		}
	}
	k, q := &b.board.Kernel, &b.board.QEMU
	switch {
	case b.usesFIT():
		q.Firmware = q.FITFirmware
	case b.AB && !b.hasBootPartition():
		return fmt.Errorf("board %s has no boot loader that could choose a slot: give it a partition with boot = true", b.board.Name)
	case b.AB && q.Firmware.Path == "" && q.SlotsOn != "":
		standIn, err := board.Load(q.SlotsOn)
		if err != nil {
			return err
		}
		b.emulatedConsole, *q = standIn.Console, standIn.QEMU
		q.Firmware = q.FITFirmware
		k.RamdiskModules, k.VendorModules = slices.Concat(k.RamdiskModules, standIn.Kernel.RamdiskModules), slices.Concat(k.VendorModules, standIn.Kernel.VendorModules)
	}
	return nil
}

// flagFstab adds to the fstab of a verified image the flags that its lines lack.
func (b *builder) flagFstab(context.Context) error {
	name, _ := b.root.Resolve("/vendor/etc/fstab." + b.board.Hardware)
	text, err := b.root.Text(name)
	if err != nil || text == "" || b.signer == nil {
		return err // fillRamdisk insists on one
	}
	entries, _ := fstab.Parse(origin(name, b.root[name]), text) // seinit check reports its faults
	lines := strings.Split(text, "\n")
	for _, e := range entries {
		i := slices.IndexFunc(b.board.Partitions, func(p board.Partition) bool {
			return isVerified(p) && (p.Mount == e.MountPoint || p.Mount == "/" && e.MountPoint == "/system")
		})
		if i < 0 || e.Type == "overlay" {
			continue
		}
		if want := "/dev/block/by-name/" + b.board.Partitions[i].Name; path.Base(e.Device) != path.Base(want) || !slices.Contains(e.Options, "ro") {
			return fmt.Errorf("%s: a verified image mounts %s from %s, with the option ro", e.Pos, e.MountPoint, want)
		}
		words := strings.Fields(lines[e.Pos.Line-1])
		if words[4][0] == '#' {
			words = append(words[:4], "defaults")
		}
		if !e.AVB {
			words[4] += ",avb"
		}
		if b.AB && !e.SlotSelect {
			words[4] += ",slotselect"
		}
		lines[e.Pos.Line-1] = strings.Join(words, " ")
	}
	b.root[name] = b.root[name].With([]byte(strings.Join(lines, "\n")))
	return nil
}

// control returns what QEMU's U-Boot is told, or nil if it is left to itself.
func (b *builder) control() *uboot.Control {
	switch {
	case b.usesFIT():
		return &uboot.Control{Command: uboot.FITCommand(b.AB), Key: b.signer.Public().(*rsa.PublicKey)}
	case b.AB && b.board.QEMU.Firmware.Path != "":
		return &uboot.Control{Command: uboot.ScriptCommand(), Console: b.emulatedConsole}
	}
	return nil
}

// Caveat says what an image's verification leaves out, or is "".
func (img *Image) Caveat() string {
	if img.Slot == "" || img.Control != nil && img.Control.Key != nil {
		return ""
	}
	return "the boot loader of " + img.Board.Name + " checks no signature, so the chain of trust starts at the ramdisk: " +
		"whoever can rewrite the card can replace the kernel, the ramdisk and the key in it"
}
