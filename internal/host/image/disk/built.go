package disk

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

// Built is a disk that has been written, and what it takes to boot it in QEMU.
type Built struct {
	// Ramdisk and Disk are paths on the host. Disk is a raw image.
	Ramdisk, Disk string
	// DeviceTree is the tree to give QEMU, with the board's edits for
	// emulation, or empty if QEMU makes its own.
	DeviceTree string
	// Firmware, if not empty, is for QEMU's -bios. It boots from Disk alone,
	// so the kernel, Ramdisk, DeviceTree and Cmdline are then not passed.
	Firmware string
	// Control, if not nil, must be added to the device tree that Firmware gets.
	Control *uboot.Control
	// OwnLoader, if not nil, says that QEMU starts the U-Boot of the card.
	OwnLoader *OwnLoader
	// Slot, if the image is verified, is a folder with vbmeta.img and an image of each partition that it names.
	Slot string
	// Caveat says what its verification leaves out, if anything.
	Caveat  string
	Cmdline string
	// Partitions are in the order of the disk.
	Partitions []gpt.Partition
}

// An OwnLoader is a board's U-Boot, which has its command in its device tree.
type OwnLoader struct {
	// Program is for -kernel, and gets the image's DeviceTree. Without it, QEMU's boot ROM reads the card.
	Program string
	// Stages has the files that are on the card, by their offsets.
	Stages map[int64]string
}

// Open describes what Write has put in dir.
func (d *Disk) Open(dir string) (b Built, err error) {
	b = Built{Ramdisk: filepath.Join(dir, RamdiskFile), Disk: filepath.Join(dir, File), Control: d.standInControl()}
	if err := b.readPartitions(); err != nil {
		return b, err
	}
	anchor, _ := b.Partition(d.anchor())
	b.Cmdline = d.Cmdline(anchor.GUID.String())
	if len(d.board.Kernel.DeviceTrees) > 0 || b.Control != nil {
		b.DeviceTree = filepath.Join(dir, EmulatedTree)
	}
	if d.signer != nil {
		b.Slot, b.Caveat = filepath.Join(dir, slotFolder), d.caveat()
	}
	switch q := d.board.QEMU; {
	case q.Firmware.Path != "":
		b.Firmware, err = q.Firmware.Find(d.content.Packages)
	case d.commandsLoader() && q.Loader != "":
		b.OwnLoader = &OwnLoader{Stages: map[int64]string{}}
		for _, stage := range d.board.Loaders {
			b.OwnLoader.Stages[stage.Offset] = filepath.Join(dir, loaderPath(stage))
		}
		for _, f := range d.board.BootFS {
			if f.Base() == q.Loader {
				b.OwnLoader.Program, err = f.Find(d.content.Packages)
			}
		}
	}
	return b, err
}

func (d *Disk) caveat() string {
	switch {
	case d.usesFIT():
		return ""
	case d.loaderVerifies:
		return "the boot loader of " + d.board.Name + " checks the kernel's signature, but nothing checks the loader: " +
			"whoever can rewrite the card can replace it, and the key in it"
	}
	return "the boot loader of " + d.board.Name + " checks no signature, so the chain of trust starts at the ramdisk: " +
		"whoever can rewrite the card can replace the kernel, the ramdisk and the key in it"
}

func (b *Built) readPartitions() error {
	disk, err := os.Open(b.Disk)
	if err != nil {
		return err
	}
	defer disk.Close()
	table, err := gpt.Read(disk)
	if err != nil {
		return fmt.Errorf("%s: %w", b.Disk, err)
	}
	b.Partitions = slices.SortedFunc(slices.Values(table.Partitions), func(p, q gpt.Partition) int { return cmp.Compare(p.Offset, q.Offset) })
	return nil
}

// Partition returns the partition with the given name.
func (b *Built) Partition(name string) (gpt.Partition, bool) {
	if p := (&gpt.Table{Partitions: b.Partitions}).Find(name); p != nil {
		return *p, true
	}
	return gpt.Partition{}, false
}

// ExtractPartition writes one partition's content to a new file.
func (b *Built) ExtractPartition(name, file string) error {
	p, ok := b.Partition(name)
	if !ok {
		return fmt.Errorf("%s has no partition %s", b.Disk, name)
	}
	return hosttool.Extract(file, b.Disk, p.Offset, p.Size)
}
