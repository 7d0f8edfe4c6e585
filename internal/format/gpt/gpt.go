// Package gpt writes, reads and grows GUID partition tables. Only Grow takes
// sectors of another size than 512 bytes.
package gpt

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"strings"
	"unicode/utf16"
)

const (
	// SectorSize is the unit of every offset and size.
	SectorSize = 512
	// EntriesSize is the size of the array of entries.
	EntriesSize = maxEntries * entrySize
	// BackupSize is what the table takes at the end of the disk.
	BackupSize = EntriesSize + SectorSize
	// StandardEntries is where the array of entries usually starts.
	StandardEntries = 2 * SectorSize

	maxEntries   = 128
	entrySize    = 128
	legacyBoot   = 1 << 2
	userData     = 1 << 48 // the first of the bits that UEFI leaves to a partition's type
	inMBR        = 1 << 49
	maxDiskBytes = 1 << 60
)

// A GUID is in the order in which it is stored.
type GUID [16]byte

// NewGUID returns the GUID that always follows from seed.
func NewGUID(seed string) GUID {
	sum := sha256.Sum256([]byte(seed))
	g := GUID(sum[:16])
	g[7] = g[7]&0x0f | 0x40
	g[8] = g[8]&0x3f | 0x80
	return g
}

func (g GUID) String() string {
	le := binary.LittleEndian
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(g[:]), le.Uint16(g[4:]), le.Uint16(g[6:]), g[8:10], g[10:])
}

// linuxData is the type 0fc63daf-8483-4772-8e79-3d69d8477de4.
func linuxData() GUID {
	return GUID{0xaf, 0x3d, 0xc6, 0x0f, 0x83, 0x84, 0x72, 0x47, 0x8e, 0x79, 0x3d, 0x69, 0xd8, 0x47, 0x7d, 0xe4}
}

// basicData is the type ebd0a0a2-b9e5-4433-87c0-68b6b72699c7.
func basicData() GUID {
	return GUID{0xa2, 0xa0, 0xd0, 0xeb, 0xe5, 0xb9, 0x33, 0x44, 0x87, 0xc0, 0x68, 0xb6, 0xb7, 0x26, 0x99, 0xc7}
}

// A Partition is a range of the disk, in bytes.
type Partition struct {
	Name         string
	GUID         GUID
	Offset, Size int64
	// Bootable is the flag by which U-Boot picks the partition to boot from.
	Bootable bool
	// UserData marks what the device itself writes, and `seinit flash --keep-data` keeps.
	UserData bool
	// FAT marks a FAT16 partition that the MBR lists too, for a boot ROM that knows no GPT.
	FAT bool

	// What Read found, for Write to put back.
	kind  GUID
	flags int64
}

// DataPartition is the name of the partition that holds /data.
const DataPartition = "userdata"

// End returns the offset just past the partition.
func (p Partition) End() int64 { return p.Offset + p.Size }

// A Table is a partition table.
type Table struct {
	GUID GUID
	// Entries is the offset of the array of entries: StandardEntries, or
	// later where a boot loader has to be there.
	Entries    int64
	Partitions []Partition
}

// Find returns the partition with the given name, or nil.
func (t *Table) Find(name string) *Partition {
	if i := slices.IndexFunc(t.Partitions, func(p Partition) bool { return p.Name == name }); i >= 0 {
		return &t.Partitions[i]
	}
	return nil
}

// Write writes the table, its backup and an MBR to a disk of the given size.
func (t *Table) Write(w io.WriterAt, diskSize int64) error {
	if len(t.Partitions) > maxEntries {
		return fmt.Errorf("more than %d partitions", maxEntries)
	}
	diskSize -= diskSize % SectorSize
	first, backup := t.Entries+EntriesSize, diskSize-BackupSize
	raw := &table{out: w, sector: SectorSize, header: make([]byte, SectorSize), entries: make([]byte, EntriesSize)}
	for i, p := range t.Partitions {
		if p.Offset < first || p.End() > backup {
			return fmt.Errorf("partition %s does not fit on the disk", p.Name)
		}
		p.encode(raw.entries[i*entrySize:][:entrySize])
	}
	h := raw.header
	copy(h, signature+"\x00\x00\x01\x00") // and the revision
	copy(h[hGUID:], t.GUID[:])
	put32(h, hSize, minHeader)
	put(h, hFirstUsable, first/SectorSize)
	put(h, hLastUsable, backup/SectorSize-1)
	put32(h, hEntryCount, maxEntries)
	put32(h, hEntrySize, entrySize)
	put32(h, hEntriesCRC, crc32.ChecksumIEEE(raw.entries))
	last := diskSize/SectorSize - 1
	for _, at := range []struct{ self, other, entries int64 }{{last, 1, backup / SectorSize}, {1, last, t.Entries / SectorSize}} {
		if err := raw.write(at.entries, raw.entries); err != nil {
			return err
		}
		if err := raw.writeHeader(at.self, at.other, at.entries, 0); err != nil {
			return err
		}
	}
	return raw.write(0, t.mbr(last))
}

func (p Partition) encode(e []byte) {
	kind := cmp.Or(p.kind, linuxData())
	if p.FAT {
		kind, p.flags = basicData(), p.flags|inMBR
	}
	copy(e, kind[:])
	copy(e[eGUID:], p.GUID[:])
	put(e, eFirst, p.Offset/SectorSize)
	put(e, eLast, p.End()/SectorSize-1)
	if p.Bootable {
		p.flags |= legacyBoot
	}
	if p.UserData {
		p.flags |= userData
	}
	put(e, eFlags, p.flags)
	var name []byte
	for _, unit := range utf16.Encode([]rune(p.Name)) {
		name = binary.LittleEndian.AppendUint16(name, unit)
	}
	copy(e[eName:], name)
}

// mbr returns a protective MBR or, with a FAT partition, a hybrid one. Linux and U-Boot read the GPT behind either.
func (t *Table) mbr(lastSector int64) []byte {
	const protective, fat16, active = 0xee, 0x0e, 0x80
	mbr := make([]byte, 446, SectorSize)
	add := func(head [8]byte, first, count int64) {
		mbr = binary.LittleEndian.AppendUint32(append(mbr, head[:]...), uint32(first))
		mbr = binary.LittleEndian.AppendUint32(mbr, uint32(min(count, 0xffffffff)))
	}
	if i := slices.IndexFunc(t.Partitions, func(p Partition) bool { return p.FAT }); i >= 0 {
		p := t.Partitions[i]
		add([8]byte{active, 0xfe, 0xff, 0xff, fat16, 0xfe, 0xff, 0xff}, p.Offset/SectorSize, p.Size/SectorSize)
		lastSector = p.Offset/SectorSize - 1
	}
	add([8]byte{0, 0, 2, 0, protective, 0xff, 0xff, 0xff}, 1, lastSector)
	return append(mbr[:510], 0x55, 0xaa)
}

// Read reads the primary table, of at most 128 entries.
func Read(r io.ReaderAt) (*Table, error) {
	raw, err := read(r, maxDiskBytes, SectorSize)
	if err != nil {
		return nil, err
	}
	if get32(raw.header, hEntrySize) != entrySize || raw.entryBytes() > EntriesSize {
		return nil, errDamaged
	}
	t := &Table{GUID: GUID(raw.header[hGUID:]), Entries: get(raw.header, hEntries) * SectorSize}
	for e := range slices.Chunk(raw.entries[:raw.entryBytes()], entrySize) {
		kind, first, last, flags := GUID(e), get(e, eFirst), get(e, eLast), get(e, eFlags)
		if kind == (GUID{}) {
			continue
		}
		if first < 0 || first > last || last > raw.sectors {
			return nil, errDamaged
		}
		var units []uint16
		for unit := range slices.Chunk(e[eName:], 2) {
			units = append(units, binary.LittleEndian.Uint16(unit))
		}
		name, _, _ := strings.Cut(string(utf16.Decode(units)), "\x00")
		t.Partitions = append(t.Partitions, Partition{
			Name: name, GUID: GUID(e[eGUID:]), Bootable: flags&legacyBoot != 0, UserData: flags&userData != 0, FAT: flags&inMBR != 0,
			kind: kind, flags: flags &^ (legacyBoot | userData | inMBR),
			Offset: first * SectorSize, Size: (last - first + 1) * SectorSize,
		})
	}
	return t, nil
}
