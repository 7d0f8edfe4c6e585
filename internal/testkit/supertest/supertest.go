// Package supertest writes the table of dynamic partitions with which tests start a super partition.
package supertest

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/seinit/seinit/internal/format/super"
)

// Room is the space for one table. There are two slots, and extents may start at FirstSector.
const (
	Room        = 4096
	FirstSector = 2048
)

// At returns the offset of a slot's table. Slots 2 and 3 are the backups.
func At(slot int) int { return 3*4096 + slot*Room }

func pack(b []byte, words ...uint32) []byte {
	for _, w := range words {
		b = binary.LittleEndian.AppendUint32(b, w)
	}
	return b
}

func name(b []byte, text string) []byte {
	return append(append(b, text...), make([]byte, 36-len(text))...)
}

func flag(on bool, bit uint32) uint32 {
	if on {
		return bit
	}
	return 0
}

// Start returns the first bytes of a super partition of a size, with the same table in both slots.
func Start(size uint64, partitions ...super.Partition) []byte {
	long := binary.LittleEndian.AppendUint64
	var list, extents []byte
	for _, p := range partitions {
		list = pack(name(list, p.Name), flag(p.ReadOnly, 1)|flag(p.Disabled, 8), uint32(len(extents)/24), uint32(len(p.Extents)), 0)
		for _, e := range p.Extents {
			extents = pack(long(pack(long(extents, e.Sectors), flag(e.Zero, 1)), e.Start), uint32(e.Device))
		}
	}
	groups := pack(name(nil, "default"), 0, 0, 0)
	devices := pack(name(long(pack(long(nil, FirstSector), 1<<20, 0), size), "super"), 0)
	body := slices.Concat(list, extents, groups, devices)
	table := slices.Concat(pack([]byte("0PLA"), 10|1<<16, 128), make([]byte, 32), pack(nil, uint32(len(body))), make([]byte, 32))
	at := uint32(0)
	for i, each := range []uint32{52, 24, 48, 64} {
		n := uint32(len([][]byte{list, extents, groups, devices}[i]))
		table, at = pack(table, at, n/each, each), at+n
	}
	table = append(table, body...)
	Seal(table)

	geometry := pack(append(pack([]byte("gDla"), 52), make([]byte, 32)...), Room, 2, 4096)
	sum := sha256.Sum256(geometry)
	copy(geometry[8:], sum[:])
	start := make([]byte, At(4))
	for i := range 2 {
		copy(start[(1+i)*4096:], geometry)
		copy(start[At(i):], table)
		copy(start[At(2+i):], table)
	}
	return start
}

// Seal gives the table at the start of data the right checksums.
func Seal(data []byte) {
	size := min(uint64(binary.LittleEndian.Uint32(data[44:])), uint64(len(data)-128))
	sum := sha256.Sum256(data[128:][:size])
	copy(data[48:], sum[:])
	clear(data[12:44])
	sum = sha256.Sum256(data[:128])
	copy(data[12:], sum[:])
}
