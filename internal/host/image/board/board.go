// Package board reads board folders: a board.toml that describes the machine
// and an overlay/ tree with its fstab, rc files and policy additions.
package board

import (
	"cmp"
	"io/fs"
	"os"
	"path"
	"slices"

	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// Default is the board used when none is named.
const Default = "qemu-arm64"

// A Board is everything that differs from one machine to the next.
type Board struct {
	// Name is the name of the board's folder.
	Name string `toml:"-"`
	// Overlays are the overlay/ trees of the boards that this one extends,
	// oldest first, and then its own.
	Overlays []Overlay `toml:"-" json:"-"`

	// Format is the version of the board.toml format.
	Format int `toml:"format"`
	// Extends names the board whose settings and overlay this one starts from.
	Extends     string `toml:"extends"`
	Description string `toml:"description"`
	// Arch is "arm64" or "arm", as Go spells them.
	Arch string `toml:"arch"`
	// Hardware becomes ro.hardware, and so names the fstab and the rc file.
	Hardware string `toml:"hardware"`
	// Console is the serial device without /dev/, such as ttyAMA0.
	Console string `toml:"console"`
	// Baud is the console's speed.
	Baud int `toml:"baud"`
	// Append is added to the kernel command line.
	Append string `toml:"append"`

	Lists
	Kernel Kernel `toml:"kernel"`
	UBoot  UBoot  `toml:"uboot"`
	// Network is lines of netcfg.conf, such as "eth0 dhcp".
	Network string `toml:"network"`
	QEMU    QEMU   `toml:"qemu"`
	// Add has what a board adds to the lists that it inherits. Load leaves it empty.
	Add Additions `toml:"add" json:"-"`
}

// Lists are the settings at the top of a board.toml that can be added to.
type Lists struct {
	Partitions []Partition `toml:"partitions"`
	// Loaders are written to the disk outside any partition.
	Loaders []Loader `toml:"loaders"`
	// BootFS has the files of the FAT partition.
	BootFS []FATFile `toml:"bootfs"`
	// Programs are added to /system/bin along with the libraries they need.
	Programs []File `toml:"programs"`
	// Extras names sets of Debian's files, such as "tzdata".
	Extras []string `toml:"extras"`
}

// Additions is the table [add].
type Additions struct {
	Append string `toml:"append"`
	Lists
	Kernel KernelLists `toml:"kernel"`
}

// UBoot is what the board's own U-Boot needs to be told.
type UBoot struct {
	// Setup is commands to run before anything is loaded.
	Setup string `toml:"setup"`
	// Watchdog is the commands that arm the board's watchdog.
	Watchdog string `toml:"watchdog"`
	// Devices are those that may hold the card, such as "mmc 0".
	Devices []string `toml:"devices"`
	// Gzip has the kernel stored compressed. U-Boot then needs kernel_comp_addr_r and kernel_comp_size.
	Gzip bool `toml:"gzip"`
	// AsIs has the loader written unchanged: its maker has locked it.
	AsIs bool `toml:"as_is"`
}

// An Overlay is a tree of files, by device path, that is copied over an image.
type Overlay struct {
	// Name is how messages refer to the tree.
	Name string
	FS   fs.FS
	// Dir is the tree's folder on the host, or empty for a built-in tree.
	Dir string
}

// Kernel says where the kernel comes from and which parts of it are used.
type Kernel struct {
	// Package is a Debian kernel package or metapackage.
	Package string `toml:"package"`
	// Path, which takes precedence, is a kernel of the user's own.
	Path string `toml:"path"`
	KernelLists
}

// KernelLists are the settings of [kernel] that can be added to.
type KernelLists struct {
	// DeviceTrees are those of the board's variants, as U-Boot names them. QEMU gets the first.
	DeviceTrees []string `toml:"device_trees"`
	// DeviceTreeOverlays are host files, compiled or not, that are applied to each of them.
	DeviceTreeOverlays []string `toml:"device_tree_overlays"`
	// RamdiskModules are loaded by the first stage, beside those that the device trees call for.
	RamdiskModules []string `toml:"ramdisk_modules"`
	// VendorModules are put in /vendor/lib/modules for later use.
	VendorModules []string `toml:"vendor_modules"`
}

// A Partition is one file system of the disk.
type Partition struct {
	// Name is the GPT name, and so the link in /dev/block/by-name.
	Name string `toml:"name"`
	// Mount is the part of the image's tree that the partition holds. With
	// none, and without Boot, the partition is left blank.
	Mount string `toml:"mount"`
	// Boot makes this the partition from which U-Boot loads the kernel.
	Boot bool `toml:"boot"`
	// FAT makes this the partition from which the board's ROM loads its firmware.
	FAT bool `toml:"fat" json:",omitempty"`
	// SizeMiB is the size, or 0 for just what the files need.
	SizeMiB int64 `toml:"size_mib"`
	// Writable gives the file system a journal and room to grow.
	Writable bool `toml:"writable"`
}

// IsSystem reports whether the partition holds some of what an update replaces.
func (p Partition) IsSystem() bool {
	return slices.Contains([]string{"/", "/system", "/system_ext", "/product", "/vendor", "/odm"}, p.Mount)
}

// HoldsData reports whether it has a file system that belongs to the device.
func (p Partition) HoldsData() bool { return p.Writable && p.Mount != "" && !p.IsSystem() }

// A File is a file of a Debian package or, without Package, of the host.
type File struct {
	Package string `toml:"package"`
	Path    string `toml:"path"`
}

// Find returns the file's path on the host.
func (f File) Find(packages *debian.Set) (string, error) {
	if f.Package != "" {
		return packages.Find(f.Package, f.Path)
	}
	_, err := os.Stat(f.Path)
	return f.Path, err
}

// Node returns the file. One of the host's is the user's, and so has an origin.
func (f File) Node(packages *debian.Set) (*fstree.Node, error) {
	source, err := f.Find(packages)
	n := fstree.HostFile(0o644, source)
	if f.Package == "" {
		n.Origin = f.Path
	}
	return n, err
}

// A FATFile is a file of the FAT partition.
type FATFile struct {
	File
	// Name is by default the file's own.
	Name string `toml:"name"`
}

// Base returns the file's name on the partition.
func (f FATFile) Base() string { return cmp.Or(f.Name, path.Base(f.Path)) }

// A Loader is a boot loader stage at a fixed place on the disk.
type Loader struct {
	File
	// Offset is in bytes from the start of the disk.
	Offset int64 `toml:"offset"`
}

// The ways in which QEMU can attach the disk.
const (
	DiskVirtioMMIO = "virtio-mmio"
	DiskVirtioPCI  = "virtio-pci"
	DiskSD         = "sd"
)

// FromROM is the Loader of a machine whose boot ROM is emulated.
const FromROM = "rom"

// QEMU says how to emulate the board. With no Machine it cannot be emulated.
type QEMU struct {
	// Machine is the argument of -M.
	Machine string `toml:"machine"`
	// CPU is the argument of -cpu, or empty for the machine's own.
	CPU       string `toml:"cpu"`
	CPUs      int    `toml:"cpus"`
	MemoryMiB int    `toml:"memory_mib"`
	// Disk is DiskVirtioMMIO, DiskVirtioPCI or DiskSD. QEMU wants the size of
	// an SD card to be a power of two, which a built disk then is.
	Disk string `toml:"disk"`
	// NIC is the model of network card, or empty if none is emulated.
	NIC string `toml:"nic"`
	// Serial is the number of serial ports that come before the console.
	Serial int `toml:"serial"`
	// Args are further arguments of QEMU.
	Args []string `toml:"args"`
	// Append is added to the kernel command line, under emulation only.
	Append string `toml:"append"`
	// Firmware, if set, is a boot loader that finds the kernel on the disk.
	Firmware File `toml:"firmware"`
	// FITFirmware is a U-Boot for the virt machine that checks signatures. It becomes the Firmware of a verified image.
	FITFirmware File `toml:"fit_firmware"`
	// Loader says how the board's own loader is started, if it can be: FromROM, or the name of a file of BootFS.
	Loader string `toml:"loader"`
	// Since is the oldest QEMU that has the machine, such as "8.1".
	Since string `toml:"since"`
	// SlotsOn names the board whose machine and FITFirmware run an image with two slots, if the board's own loader cannot be emulated.
	SlotsOn string `toml:"slots_on"`
	// DeviceTreeEdits bridge the gap between the board and its emulation.
	DeviceTreeEdits []DeviceTreeEdit `toml:"device_tree_edits"`
}

// A DeviceTreeEdit sets one property of a node.
type DeviceTreeEdit struct {
	// Node is the node's full path.
	Node     string `toml:"node"`
	Property string `toml:"property"`
	// Value is a string, or empty for a property that is only a flag.
	Value string `toml:"value"`
}

// HasBoot reports whether U-Boot loads the kernel from one of the board's partitions.
func (b *Board) HasBoot() bool {
	return slices.ContainsFunc(b.Partitions, func(p Partition) bool { return p.Boot })
}

// Fstab returns the device path of the board's fstab.
func (b *Board) Fstab() string { return "/vendor/etc/fstab." + b.Hardware }

// HasFAT reports whether the board has a FAT partition.
func (b *Board) HasFAT() bool { return len(b.Partitions) > 0 && b.Partitions[0].FAT }

// Emulator returns the name of the QEMU program for the board.
func (b *Board) Emulator() string {
	if b.Arch == "arm64" {
		return "qemu-system-aarch64"
	}
	return "qemu-system-arm"
}

// DebianArch returns Debian's name for the board's architecture.
func (b *Board) DebianArch() string {
	if b.Arch == "arm" {
		return "armhf"
	}
	return b.Arch
}
