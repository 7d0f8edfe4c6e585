// Package disk puts an image's files on a GPT disk, with what starts them: the fstab, the boot loaders and the signatures.
package disk

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/kernel"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/internal/host/product"
)

// The files of a finished build. RootFolder is the caller's to write.
const (
	File         = "disk.img"
	RamdiskFile  = "ramdisk.img"
	EmulatedTree = "qemu.dtb"
	RootFolder   = "root"
)

// A Disk is one that is yet to be written.
type Disk struct {
	*product.Description
	board  *board.Board // the description's Machine
	cache  cache.Cache
	signer crypto.Signer // nil unless the image is verified

	updateKeys      [][]byte // those of --trust-key, in AVB's form
	emulatedConsole string   // if another board's machine stands in for this one's

	content Content
	// loaderTrees are the extras that hold U-Boot's own device trees, by which it is given its command.
	loaderTrees []string
	// loaderVerifies says that it starts only what the image's key has signed.
	loaderVerifies bool
}

// Content is what goes on a disk.
type Content struct {
	fstree.Set
	Kernel *kernel.Kernel
	// Packages has those that the board takes files from.
	Packages *debian.Set
	// Arguments are for the kernel's command line, before the board's.
	Arguments []string
}

// New changes the board to suit --avb-key and --ab, and so comes before all else in a build.
func New(ctx context.Context, desc *product.Description, c cache.Cache) (d *Disk, err error) {
	d = &Disk{Description: desc, board: desc.Machine, cache: c}
	if d.AVBKey == "" {
		return d, nil
	}
	if d.signer, err = d.Signer(ctx); err != nil {
		return nil, err
	}
	if d.updateKeys, err = d.UpdateKeys(); err != nil {
		return nil, err
	}
	for _, p := range d.board.Partitions {
		switch {
		case p.Mount == "/" && p.Writable:
			return nil, fmt.Errorf("board %s: the partition %s is writable, so it cannot be verified", d.board.Name, p.Name)
		case slices.Contains([]string{avb.Partition, slots.Partition, uboot.LoaderPartition, uboot.BootPartition}, p.Name) && !p.Boot:
			return nil, fmt.Errorf("board %s: a verified image needs the name of the partition %s for one of its own", d.board.Name, p.Name)
		}
	}
	k, q := &d.board.Kernel, &d.board.QEMU
	switch {
	case d.usesFIT():
		q.Firmware = q.FITFirmware
	case d.AB && !d.board.HasBoot():
		return nil, fmt.Errorf("board %s has no boot loader that could choose a slot: give it a partition with boot = true", d.board.Name)
	case d.AB && q.Firmware.Path == "" && q.SlotsOn != "":
		standIn, err := board.Load(q.SlotsOn)
		if err != nil {
			return nil, err
		}
		d.emulatedConsole, *q = standIn.Console, standIn.QEMU
		q.Firmware = q.FITFirmware
		k.RamdiskModules, k.VendorModules = slices.Concat(k.RamdiskModules, standIn.Kernel.RamdiskModules), slices.Concat(k.VendorModules, standIn.Kernel.VendorModules)
	}
	return d, nil
}

// usesFIT reports whether the boot partition is a FIT, which the U-Boot of QEMU's virt machine verifies.
func (d *Disk) usesFIT() bool {
	return d.signer != nil && d.board.QEMU.FITFirmware.Path != "" && !d.board.HasBoot()
}

// Take gives the disk its content, to which it adds the image's public key and the board's loaders.
func (d *Disk) Take(ctx context.Context, c Content) error {
	if d.content = c; d.signer == nil {
		return d.addLoaders(ctx)
	}
	key, err := avb.EncodeKey(d.signer.Public())
	if err != nil {
		return err
	}
	if brought := c.Root.Lookup(update.KeyFile); brought != nil {
		if data, err := brought.Bytes(); err != nil || !bytes.Equal(data, key) {
			return fmt.Errorf("%s is not the key of %s, which signs the image; remove the file, and name any other key for updates with --trust-key",
				cmp.Or(brought.Origin, update.KeyFile), d.AVBKey)
		}
	}
	if c.Ramdisk.Lookup(avb.KeyFile) == nil { // an overlay's stays
		err = c.Ramdisk.Put(avb.KeyFile, fstree.File(0o644, key))
	}
	return cmp.Or(err, c.Root.Put(update.KeyFile, fstree.File(0o644, key)), d.addLoaders(ctx))
}

// Seed hashes all that decides the disk's bytes, and no host path, so that its UUIDs can be made from it.
func (d *Disk) Seed() (string, error) {
	q := d.board.QEMU
	layout, err := json.Marshal(struct {
		Partitions []board.Partition
		Edits      []board.DeviceTreeEdit
		Remove     []string
		UBoot      board.UBoot
	}{d.board.Partitions, q.DeviceTreeEdits, d.Remove, d.board.UBoot})
	inputs := []string{string(layout), q.Disk, d.Cmdline(""), strconv.FormatBool(d.Release)}
	if d.signer != nil {
		inputs = append(inputs, fmt.Sprint(d.board.Name, d.AB, d.ImageVersion(), q.Machine, q.CPU, q.CPUs, q.MemoryMiB, d.usesFIT(), d.updateKeys, d.emulatedConsole))
	}
	for _, t := range d.content.All() {
		digest, digestErr := t.Digest()
		inputs, err = append(inputs, digest), cmp.Or(err, digestErr)
	}
	return cache.Key(inputs...), err
}

// Cmdline returns the kernel's command line, given the UUID of a partition on its disk.
func (d *Disk) Cmdline(uuid string) string {
	return strings.TrimSpace(fmt.Sprintf(
		"console=%[1]s,%[2]d security=selinux printk.devkmsg=on panic=5 firmware_class.path=/vendor/firmware "+
			"androidboot.hardware=%[3]s androidboot.console=%[1]s androidboot.boot_part_uuid=%[4]s %[5]s",
		d.board.Console, d.board.Baud, d.board.Hardware, uuid, strings.Join(append(slices.Clip(d.content.Arguments), d.board.Append), " ")))
}
