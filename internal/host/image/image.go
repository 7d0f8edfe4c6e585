// Package image builds bootable images: a kernel, a ramdisk and a GPT disk of
// labelled ext4 partitions. It needs no root, and caches each stage by content.
package image

import (
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/disk"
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

	// Kernel is a path on the host. KernelVersion is its first two numbers, or zero if they are not known.
	Kernel        string
	KernelVersion [2]int
	disk.Built
	// Root is a folder with the image's files as the device sees them once
	// everything is mounted, but without their owners and labels.
	Root string
	// Overlays are the host folders that it was made from, and Origins has the user's file behind each path in Root.
	Overlays []string
	Origins  map[string]string

	packages string // the text of a packages.lock
}
