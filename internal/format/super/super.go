// Package super reads the table of Android's dynamic partitions, which lies at the
// start of the partition that holds them.
//
// After 4 KiB that are left free come two copies of the geometry, which says how
// large a table may be. Then there is a table for each slot, and a backup of each.
package super

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	// SectorSize is the unit of an extent.
	SectorSize = 512
	// MaxTable is the size of the largest table that is read. Android's usually have room for 64 KiB.
	MaxTable = 1 << 20

	block       = 4096
	tablesStart = 3 * block

	geometryMagic, geometrySize = "gDla", 52
	tableMagic                  = "0PLA"
	major, newestMinor          = 10, 2
	shortHeader, longHeader     = 128, 256
)

// A Table is the dynamic partitions of one slot. Names have their slot's suffix.
type Table struct {
	// Devices names the real partitions that hold the extents. The first also holds the table.
	Devices    []string
	Partitions []Partition
	// Damage says why a backup was used, if one was.
	Damage error
}

// A Partition is made of its extents, one after the other. It may have none.
type Partition struct {
	Name               string
	ReadOnly, Disabled bool
	Extents            []Extent
}

// An Extent is a run of sectors on one of the table's devices, or a run of zeros.
type Extent struct {
	Sectors uint64
	Zero    bool
	Device  int
	Start   uint64
}

var le = binary.LittleEndian

// Read reads the table of a slot, where 0 is _a or the only one, and 1 is _b.
func Read(r io.ReaderAt, slot int) (*Table, error) {
	g, geometryDamage, err := withBackup("geometry", block, 2*block, func(at int64) (geometry, error) { return readGeometry(r, at) })
	if err != nil {
		return nil, err
	}
	if slot < 0 || int64(slot) >= g.slots {
		return nil, fmt.Errorf("there is no table for slot %d: the geometry has %d slots", slot, g.slots)
	}
	primary := tablesStart + int64(slot)*g.room
	t, damage, err := withBackup("table", primary, primary+g.slots*g.room, func(at int64) (*Table, error) { return readTable(r, at, g, slot) })
	if err == nil {
		t.Damage = errors.Join(geometryDamage, damage)
	}
	return t, err
}

func withBackup[T geometry | *Table](what string, primary, backup int64, read func(at int64) (T, error)) (value T, damage, err error) {
	if value, damage = read(primary); damage == nil {
		return value, nil, nil
	}
	damage = fmt.Errorf("the %s at byte %d %w", what, primary, damage)
	if value, err = read(backup); err != nil {
		return value, nil, fmt.Errorf("%w, and its backup at byte %d %w", damage, backup, err)
	}
	return value, damage, nil
}

func readAt(r io.ReaderAt, at, size int64) ([]byte, error) {
	data := make([]byte, size)
	if n, err := r.ReadAt(data, at); n < len(data) {
		if errors.Is(err, io.EOF) {
			return nil, errors.New("is cut short")
		}
		return nil, fmt.Errorf("cannot be read: %w", err)
	}
	return data, nil
}

// sealed reports whether data holds its own hash at an offset. The hash is taken with zeros in its place.
func sealed(data []byte, at int) bool {
	blank := slices.Clone(data)
	clear(blank[at:][:sha256.Size])
	return sha256.Sum256(blank) == [sha256.Size]byte(data[at:])
}

var errChecksum = errors.New("has a wrong checksum")

type geometry struct{ room, slots int64 }

func readGeometry(r io.ReaderAt, at int64) (geometry, error) {
	data, err := readAt(r, at, geometrySize)
	if err != nil {
		return geometry{}, err
	}
	g := geometry{int64(le.Uint32(data[40:])), int64(le.Uint32(data[44:]))}
	switch {
	case !bytes.HasPrefix(data, []byte(geometryMagic)):
		err = errors.New("is missing")
	case le.Uint32(data[4:]) != geometrySize:
		err = fmt.Errorf("has %d bytes, not %d", le.Uint32(data[4:]), geometrySize)
	case !sealed(data, 8):
		err = errChecksum
	case g.slots == 0 || g.slots > 26 || g.room == 0 || g.room%SectorSize != 0:
		err = fmt.Errorf("asks for %d slots of %d bytes", g.slots, g.room)
	}
	return g, err
}

func readTable(r io.ReaderAt, at int64, g geometry, slot int) (*Table, error) {
	header, err := readAt(r, at, longHeader)
	if err != nil {
		return nil, err
	}
	minor, size := le.Uint16(header[6:]), int64(le.Uint32(header[44:]))
	if minor < 2 {
		header = header[:shortHeader]
	}
	switch {
	case !bytes.HasPrefix(header, []byte(tableMagic)):
		return nil, errors.New("is missing")
	case le.Uint16(header[4:]) != major || minor > newestMinor:
		return nil, fmt.Errorf("has version %d.%d, and only %d.0 to %[3]d.%d are known", le.Uint16(header[4:]), minor, major, newestMinor)
	case le.Uint32(header[8:]) != uint32(len(header)) || !sealed(header, 12):
		return nil, errChecksum
	case size > min(g.room, MaxTable):
		return nil, fmt.Errorf("has %d bytes, and the limit is %d", size, min(g.room, MaxTable))
	}
	body, err := readAt(r, at+int64(len(header)), size)
	if err != nil {
		return nil, err
	}
	if sha256.Sum256(body) != [sha256.Size]byte(header[48:]) {
		return nil, errChecksum
	}
	// The header locates four lists: partitions, extents, groups and devices.
	var lists [4][][]byte
	for i, want := range []uint64{52, 24, 48, 64} {
		place := header[80+12*i:]
		start, count, each := uint64(le.Uint32(place)), uint64(le.Uint32(place[4:])), uint64(le.Uint32(place[8:]))
		if each != want || start+count*each > uint64(size) {
			return nil, fmt.Errorf("has a list of %d entries of %d bytes that does not fit it", count, each)
		}
		lists[i] = slices.Collect(slices.Chunk(body[start:start+count*each], int(each)))
	}
	d := decoder{suffix: "_" + string(rune('a'+slot)), minor: minor, tablesEnd: uint64(tablesStart + 2*g.slots*g.room)}
	return d.table(lists[0], lists[1], lists[3])
}
