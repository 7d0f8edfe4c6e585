package image

import (
	"context"
	"fmt"
	"slices"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

// An update must fit the partitions of the first image, so with two slots those that a board leaves open get these sizes.
const slotRootMiB, slotOtherMiB, slotBootMiB = 256, 128, 64

func isVerified(p board.Partition) bool { return p.Mount != "" && !p.Writable }

// usesFIT reports whether the boot partition is a FIT, which the U-Boot of QEMU's virt machine verifies.
func (b *builder) usesFIT() bool {
	return b.signer != nil && b.board.QEMU.FITFirmware.Path != "" && !b.board.HasBoot()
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
	case b.AB && !b.board.HasBoot():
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

// Caveat says what an image's verification leaves out, or is "".
func (img *Image) Caveat() string {
	switch {
	case img.Slot == "" || img.Control != nil && img.Control.Key != nil && !img.Board.HasBoot():
		return ""
	case img.LoaderVerifies:
		return "the boot loader of " + img.Board.Name + " checks the kernel's signature, but nothing checks the loader: " +
			"whoever can rewrite the card can replace it, and the key in it"
	}
	return "the boot loader of " + img.Board.Name + " checks no signature, so the chain of trust starts at the ramdisk: " +
		"whoever can rewrite the card can replace the kernel, the ramdisk and the key in it"
}
