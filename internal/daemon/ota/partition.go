package ota

import (
	"os"
	"syscall"
	"unsafe"

	"github.com/seinit/seinit/internal/format/avb"
)

// A partition of the idle slot is read and written with O_DIRECT. So what is read back
// is what the disk has, and an install pushes nothing out of the page cache. Offsets must be those of blocks.
type partition struct{ *os.File }

func openPartition(name string) (partition, error) {
	file, err := os.OpenFile(name, os.O_RDWR|syscall.O_DIRECT, 0)
	return partition{file}, err
}

// blocks returns memory that O_DIRECT takes: whole blocks for size bytes, at the address of a block.
func blocks(size int) []byte {
	size = (size + avb.BlockSize - 1) / avb.BlockSize * avb.BlockSize
	b := make([]byte, size+avb.BlockSize)
	return b[avb.BlockSize-misalignment(b):][:size:size]
}

func misalignment(b []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(b))) % avb.BlockSize)
}

func isBlocks(b []byte) bool { return misalignment(b) == 0 && len(b)%avb.BlockSize == 0 }

func (p partition) ReadAt(data []byte, at int64) (int, error) {
	if isBlocks(data) {
		return p.File.ReadAt(data, at)
	}
	whole := blocks(len(data))
	n, err := p.File.ReadAt(whole, at)
	return copy(data, whole[:n]), err
}

// WriteAt fills up the last block with zeros.
func (p partition) WriteAt(data []byte, at int64) (int, error) {
	whole := data
	if !isBlocks(data) {
		whole = blocks(len(data))
		copy(whole, data)
	}
	n, err := p.File.WriteAt(whole, at)
	return min(n, len(data)), err
}
