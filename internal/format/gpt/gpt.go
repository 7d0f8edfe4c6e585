// Package gpt writes and reads GUID partition tables with 512-byte sectors.
package gpt

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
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
	headerSize   = 92
	signature    = "EFI PART"
	legacyBoot   = 1 << 2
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

// A Partition is a range of the disk, in bytes.
type Partition struct {
	Name         string
	GUID         GUID
	Offset, Size int64
	// Bootable is the flag by which U-Boot picks the partition to boot from.
	Bootable bool

	// What Read found, for Write to put back.
	kind  GUID
	flags uint64
}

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

type header struct {
	Signature                       [8]byte
	Revision, Size, CRC, _          uint32
	Self, Other, First, Last        uint64
	GUID                            GUID
	Entries                         uint64
	EntryCount, EntrySize, EntryCRC uint32
}

type entry struct {
	Type, GUID         GUID
	First, Last, Flags uint64
	Name               [36]uint16
}

// Find returns the partition with the given name, or nil.
func (t *Table) Find(name string) *Partition {
	if i := slices.IndexFunc(t.Partitions, func(p Partition) bool { return p.Name == name }); i >= 0 {
		return &t.Partitions[i]
	}
	return nil
}

// Write writes the table, its backup and a protective MBR to a disk of the given size.
func (t *Table) Write(w io.WriterAt, diskSize int64) error {
	if len(t.Partitions) > maxEntries {
		return fmt.Errorf("more than %d partitions", maxEntries)
	}
	diskSize -= diskSize % SectorSize
	first, backup := t.Entries+EntriesSize, diskSize-BackupSize
	var entries [maxEntries]entry
	for i, p := range t.Partitions {
		if p.Offset < first || p.End() > backup {
			return fmt.Errorf("partition %s does not fit on the disk", p.Name)
		}
		entries[i] = entry{Type: cmp.Or(p.kind, linuxData()), GUID: p.GUID, Flags: p.flags, First: sectors(p.Offset), Last: sectors(p.End()) - 1}
		copy(entries[i].Name[:], utf16.Encode([]rune(p.Name)))
		if p.Bootable {
			entries[i].Flags |= legacyBoot
		}
	}
	array, err := binary.Append(nil, binary.LittleEndian, &entries)
	if err != nil {
		return err
	}
	h := header{
		Signature: [8]byte([]byte(signature)), Revision: 1 << 16, Size: headerSize,
		First: sectors(first), Last: sectors(backup) - 1, GUID: t.GUID,
		EntryCount: maxEntries, EntrySize: entrySize, EntryCRC: crc32.ChecksumIEEE(array),
	}
	last := sectors(diskSize) - 1
	for _, at := range [][3]uint64{{last, 1, sectors(backup)}, {1, last, sectors(t.Entries)}} {
		h.Self, h.Other, h.Entries = at[0], at[1], at[2]
		sector := make([]byte, SectorSize)
		if _, err := binary.Encode(sector, binary.LittleEndian, &h); err != nil {
			return err
		}
		binary.LittleEndian.PutUint32(sector[16:], crc32.ChecksumIEEE(sector[:headerSize]))
		if _, err := w.WriteAt(array, int64(h.Entries)*SectorSize); err != nil {
			return err
		}
		if _, err := w.WriteAt(sector, int64(h.Self)*SectorSize); err != nil {
			return err
		}
	}
	_, err = w.WriteAt(protectiveMBR(last), 0)
	return err
}

func sectors(bytes int64) uint64 { return uint64(bytes / SectorSize) }

func protectiveMBR(lastSector uint64) []byte {
	mbr := make([]byte, SectorSize)
	copy(mbr[446:], []byte{0, 0, 2, 0, 0xee, 0xff, 0xff, 0xff, 1, 0, 0, 0})
	binary.LittleEndian.PutUint32(mbr[458:], uint32(min(lastSector, 0xffffffff)))
	mbr[510], mbr[511] = 0x55, 0xaa
	return mbr
}

// Read reads the primary table, of at most 128 entries.
func Read(r io.ReaderAt) (*Table, error) {
	sector := make([]byte, headerSize)
	if _, err := r.ReadAt(sector, SectorSize); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if !bytes.HasPrefix(sector, []byte(signature)) {
		return nil, errors.New("no GPT partition table")
	}
	var h header
	if _, err := binary.Decode(sector, binary.LittleEndian, &h); err != nil {
		return nil, err
	}
	clear(sector[16:20])
	damaged := errors.New("the GPT partition table is damaged")
	if h.CRC != crc32.ChecksumIEEE(sector) || h.EntrySize != entrySize || h.EntryCount > maxEntries || h.Entries > sectors(maxDiskBytes) {
		return nil, damaged
	}
	t := &Table{GUID: h.GUID, Entries: int64(h.Entries) * SectorSize}
	array := make([]byte, h.EntryCount*entrySize)
	if _, err := r.ReadAt(array, t.Entries); err != nil || crc32.ChecksumIEEE(array) != h.EntryCRC {
		return nil, errors.Join(damaged, err)
	}
	entries := make([]entry, h.EntryCount)
	if _, err := binary.Decode(array, binary.LittleEndian, entries); err != nil {
		return nil, err
	}
	for _, e := range entries {
		if e.Type == (GUID{}) {
			continue
		}
		if e.First > e.Last || e.Last > sectors(maxDiskBytes) {
			return nil, damaged
		}
		name, _, _ := strings.Cut(string(utf16.Decode(e.Name[:])), "\x00")
		t.Partitions = append(t.Partitions, Partition{
			Name: name, GUID: e.GUID, Bootable: e.Flags&legacyBoot != 0, kind: e.Type, flags: e.Flags &^ legacyBoot,
			Offset: int64(e.First) * SectorSize, Size: int64(e.Last-e.First+1) * SectorSize,
		})
	}
	return t, nil
}
