package label

import (
	"fmt"
	"io/fs"
	"slices"
)

// Type is a kind of file.
type Type uint8

// A rule of type Any applies to every file, and a lookup of type Any considers every rule.
const (
	Any Type = iota
	File
	Dir
	Char
	Block
	Symlink
	Socket
	FIFO
)

// typeLetters holds, by Type, the letter after the dash in a rule's type column.
const typeLetters = "?-dcblsp"

var typeNames = [...]string{"any", "file", "dir", "chr", "blk", "lnk", "sock", "fifo"}

// String returns the name that ParseType reads.
func (t Type) String() string { return typeNames[t&7] }

// ParseType reads one of any, file, dir, chr, blk, lnk, sock and fifo.
func ParseType(name string) (Type, error) {
	if t := slices.Index(typeNames[:], name); t >= 0 {
		return Type(t), nil
	}
	return Any, fmt.Errorf("no file type %q: use file, dir, chr, blk, lnk, sock or fifo", name)
}

// TypeOf returns the type in a file's mode.
func TypeOf(mode fs.FileMode) Type {
	switch {
	case mode.IsRegular():
		return File
	case mode.IsDir():
		return Dir
	case mode&fs.ModeCharDevice != 0:
		return Char
	case mode&fs.ModeDevice != 0:
		return Block
	case mode&fs.ModeSymlink != 0:
		return Symlink
	case mode&fs.ModeSocket != 0:
		return Socket
	case mode&fs.ModeNamedPipe != 0:
		return FIFO
	}
	return Any
}
