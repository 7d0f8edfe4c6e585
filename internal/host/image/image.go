// Package image builds bootable images: a kernel, a ramdisk and a GPT disk of
// labelled ext4 partitions. It needs no root, and caches each stage by content.
package image

import (
	"io"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

// Options says what to build. The zero value is a debug image of the default
// board with a precompiled policy.
type Options struct {
	// Board is the name of a built-in board or the path of a board folder.
	Board string
	// Android, if set, is an unpacked Android tree that takes the place of
	// seinit's own system. Its init is replaced, unless KeepInit is set.
	Android  string
	KeepInit bool
	// Overlays are folders that are copied over the image in order.
	Overlays []string
	// Remove lists device paths that are left out, after the overlays.
	Remove []string
	// Instruments names the guest programs that a command such as seinit audit
	// lends to the image. A shipped image has none.
	Instruments []string
	// Policy is "precompiled", "split" or "monolithic".
	Policy string
	// Release builds an image that cannot be made permissive.
	Release bool
	// Version is the image's version. Zero stands for 1.
	Version uint64
	// ADBKeys names files such as adbkey.pub. With one, the image runs adbd, and
	// lets in the hosts that have those keys.
	ADBKeys []string
	// AVBKey names an RSA key in PEM, with which the read-only partitions are signed
	// and then verified at each boot. With AVBSigner, a program that signs, it may be the public half.
	AVBKey, AVBSigner string
	// AB gives a verified image two slots, so that it can take system updates.
	AB bool
	// Kernel replaces the board's kernel: a .deb, a folder or a kernel image.
	Kernel string
	// Packages names a packages.lock of an earlier build, whose versions of
	// the Debian packages are then used.
	Packages string
	// Update looks for newer Debian packages than those used last time.
	Update bool
	// LibDir holds the guest programs, in a folder for each ARCH. By default it is
	// $SEINIT_LIBDIR, or else found from the place of the running program.
	LibDir string
	// CacheDir is by default $SEINIT_CACHE, or else seinit in the user's cache.
	CacheDir string
	// Progress, if set, gets a line for each stage that has work to do.
	Progress io.Writer
}

// An Image is a finished build. Its files belong to the cache and are shared
// with other runs: they must not be written to.
type Image struct {
	Board   *board.Board
	Release bool

	// Kernel, Ramdisk and Disk are paths on the host. Disk is a raw image.
	Kernel, Ramdisk, Disk string
	// DeviceTree is the tree to give QEMU, with the board's edits for
	// emulation, or empty if QEMU makes its own.
	DeviceTree string
	// Firmware, if not empty, is for QEMU's -bios. It boots from Disk alone,
	// so Kernel, Ramdisk, DeviceTree and Cmdline are then not passed.
	Firmware string
	// Control, if not nil, must be added to the device tree that Firmware gets.
	Control *uboot.Control
	// Slot, if the image is verified, is a folder with vbmeta.img and an image of each partition that it names.
	Slot string
	// Cmdline is the kernel command line.
	Cmdline string
	// Partitions are in the order of the disk.
	Partitions []Partition
	// Root is a folder with the image's files as the device sees them once
	// everything is mounted, but without their owners and labels.
	Root string

	packages string // the text of a packages.lock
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
