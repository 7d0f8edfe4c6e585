// Package image builds bootable images: a kernel, a ramdisk and a GPT disk of
// labelled ext4 partitions. It needs no root, and caches each stage by content.
package image

import (
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/internal/host/product"
)

// Options says what to build.
type Options = product.Options

// An Image is a finished build. Its files belong to the cache and are shared
// with other runs: they must not be written to.
type Image struct {
	Board   *board.Board
	Release bool
	// Key is equal for two images exactly if their boards and all their files are.
	Key string

	// Kernel, Ramdisk and Disk are paths on the host. Disk is a raw image.
	Kernel, Ramdisk, Disk string
	// KernelVersion is the first two numbers, or zero if they are not known.
	KernelVersion [2]int
	// DeviceTree is the tree to give QEMU, with the board's edits for
	// emulation, or empty if QEMU makes its own.
	DeviceTree string
	// Firmware, if not empty, is for QEMU's -bios. It boots from Disk alone,
	// so Kernel, Ramdisk, DeviceTree and Cmdline are then not passed.
	Firmware string
	// Control, if not nil, must be added to the device tree that Firmware gets.
	Control *uboot.Control
	// OwnLoader, if not nil, says that QEMU starts the U-Boot of the card.
	OwnLoader *OwnLoader
	// LoaderVerifies says that this U-Boot checks the kernel's signature.
	LoaderVerifies bool
	// Slot, if the image is verified, is a folder with vbmeta.img and an image of each partition that it names.
	Slot string
	// Cmdline is the kernel command line.
	Cmdline string
	// Partitions are in the order of the disk.
	Partitions []Partition
	// Root is a folder with the image's files as the device sees them once
	// everything is mounted, but without their owners and labels.
	Root string
	// Overlays are the host folders that it was made from, and Origins has the user's file behind each path in Root.
	Overlays []string
	Origins  map[string]string

	packages string // the text of a packages.lock
}

// An OwnLoader is a board's U-Boot, which has its command in its device tree.
type OwnLoader struct {
	// Program is for -kernel, and gets the image's DeviceTree. Without it, QEMU's boot ROM reads the card.
	Program string
	// Stages has the files that are on the card, by their offsets.
	Stages map[int64]string
}

// DataPartition is the name of the partition that holds /data.
const DataPartition = "userdata"

// A Partition is a range of an image's disk.
type Partition struct {
	Name string
	UUID string
	// Offset and Size are in bytes, and multiples of 1 MiB.
	Offset, Size int64
}

// Partition returns the partition with the given name.
func (img *Image) Partition(name string) (Partition, bool) {
	for _, p := range img.Partitions {
		if p.Name == name {
			return p, true
		}
	}
	return Partition{}, false
}
