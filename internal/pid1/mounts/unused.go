package mounts

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// The layout that format asks of mke2fs.
const (
	formatBlock = 4096
	groupBlocks = 8 * formatBlock
)

// halfFormatted reports whether head, the start of a device, holds only what a
// power cut during formatting can leave. mke2fs writes the superblock last, and
// the other blocks reach the disk in any order, so each is judged by itself.
// One that is not known to be a part of an empty ext4 may be somebody's data.
func halfFormatted(head []byte, size int64) bool {
	index := uint32(0)
	for block := range slices.Chunk(head, formatBlock) {
		if !erased(block) && (len(block) < formatBlock || !ofEmptyExt(block, index, size/formatBlock)) {
			return false
		}
		index++
	}
	return true
}

func ofEmptyExt(block []byte, index uint32, blocks int64) bool {
	return newBitmap(block) || newFolder(block) || newJournal(block) || resizeList(block, index) ||
		newInodes(block, 128) || newInodes(block, 256) ||
		newDescriptors(block, index, blocks, 32) || newDescriptors(block, index, blocks, 64)
}

func zero(b []byte) bool { return bytes.Count(b, []byte{0}) == len(b) }

// newBitmap recognizes a few long runs of ones and of zeros.
func newBitmap(block []byte) bool {
	const maxEdges = 8
	edges, mixed := 0, 0
	for i, b := range block {
		if i > 0 && b != block[i-1] {
			edges++
		}
		if b != 0 && b != 0xff {
			mixed++
		}
	}
	return edges <= maxEdges && mixed <= maxEdges/2 && block[0]&(block[0]+1) == 0 // it fills from the lowest bit
}

// newFolder recognizes a block of the root folder or of lost+found, with no file in it.
func newFolder(block []byte) bool {
	const header = 8
	for len(block) >= header {
		length, nameLength := int(binary.LittleEndian.Uint16(block[4:])), int(block[6])
		if length < header+nameLength || length > len(block) {
			return false
		}
		name, slack := string(block[header:header+nameLength]), block[header+nameLength:length]
		isChecksum := name == "" && length == header+4
		if !slices.Contains([]string{"", ".", "..", "lost+found"}, name) || !isChecksum && !zero(slack) {
			return false
		}
		block = block[length:]
	}
	return len(block) == 0
}

// newJournal recognizes the superblock of a journal that has had no transaction.
func newJournal(block []byte) bool {
	const magic, sequenceAt = "\xc0\x3b\x39\x98\x00\x00\x00\x04", 24
	return bytes.HasPrefix(block, []byte(magic)) && binary.BigEndian.Uint32(block[sequenceAt:]) == 1
}

// resizeList recognizes the blocks of the feature resize_inode. One lists the
// blocks that are kept for more descriptors, and each of those lists its copies.
func resizeList(block []byte, index uint32) bool {
	for i := range uint32(formatBlock / 4) {
		if n := binary.LittleEndian.Uint32(block[4*i:]); n != 0 && n != i+1 && n%groupBlocks != index {
			return false
		}
	}
	return true
}

// newInodes recognizes the start of an inode table with nothing after lost+found, and no other folder in the root.
func newInodes(block []byte, inodeSize int) bool {
	const lostAndFound, folderMode, linksAt = 11, 0x4, 26
	le, root := binary.LittleEndian, block[inodeSize:]
	return le.Uint16(root)>>12 == folderMode && le.Uint16(root[linksAt:]) <= 3 && zero(block[lostAndFound*inodeSize:])
}

// newDescriptors recognizes the descriptors of block groups that have, between them, only the first two folders.
func newDescriptors(block []byte, index uint32, blocks int64, descriptorSize int) bool {
	le := binary.LittleEndian
	group := (int64(index) - 1) * int64(formatBlock/descriptorSize)
	for d := range slices.Chunk(block, descriptorSize) {
		inodeTable, folders := int64(le.Uint32(d[8:])), le.Uint16(d[16:])
		exists := group >= 0 && group*groupBlocks < blocks
		if !zero(d) && (!exists || inodeTable == 0 || inodeTable >= blocks || folders > 2 || folders > 0 && group > 0) {
			return false
		}
		group++
	}
	return true
}
