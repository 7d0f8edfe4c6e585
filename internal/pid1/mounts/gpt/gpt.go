// Package gpt extends the last partition of a GUID partition table in such a
// way that the power may fail at any moment.
//
// It takes tables of up to 1 MiB of entries.
package gpt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
)

// Disk is a whole disk. A write of one sector happens entirely or not at all,
// and Sync orders writes.
type Disk interface {
	io.ReaderAt
	io.WriterAt
	Sync() error
}

// Extent is a partition's place, in bytes.
type Extent struct{ Start, Length int64 }

// Offsets in a header and in an entry.
const (
	hSize, hCRC, hSelf, hOther, hFirstUsable, hLastUsable = 12, 16, 24, 32, 40, 48
	hEntries, hEntryCount, hEntrySize, hEntriesCRC        = 72, 80, 84, 88
	// hHome is ours, at the end of the header's unused space. While a change is
	// under way it holds the sector where the primary entries belong.
	hHome = 504

	eFirst, eLast = 32, 40

	minHeader  = 92
	maxEntries = 1 << 20
	alignment  = 1 << 20
)

func get(b []byte, at int) int64    { return int64(binary.LittleEndian.Uint64(b[at:])) }
func put(b []byte, at int, v int64) { binary.LittleEndian.PutUint64(b[at:], uint64(v)) }
func get32(b []byte, at int) int64  { return int64(binary.LittleEndian.Uint32(b[at:])) }
func put32(b []byte, at int, v uint32) {
	binary.LittleEndian.PutUint32(b[at:], v)
}

type table struct {
	disk            Disk
	sector, sectors int64
	header, entries []byte // each in whole sectors
}

// Grow extends partition number (from 1) to the end of a disk of size bytes,
// and moves the backup table there. It returns the zero Extent if there was
// nothing to gain.
//
// Linux does not fall back on the backup table, so the primary one must be
// valid at every moment, although its header and its entries cannot be written
// at once. The header therefore first points to the new entries of the backup,
// and returns to its own once they are rewritten. A call after a power cut
// finishes that.
func Grow(disk Disk, size, sectorSize int64, number int) (Extent, error) {
	t, err := read(disk, size, sectorSize)
	if err != nil {
		return Extent{}, err
	}
	home := get(t.header, hEntries)
	if home > get(t.header, hLastUsable) {
		home = get(t.header, hHome)
		if err := t.checkHome(home); err != nil {
			return Extent{}, err
		}
		if err := t.returnHome(home); err != nil {
			return Extent{}, err
		}
	}
	if err := t.checkHome(home); err != nil {
		return Extent{}, err
	}
	entry, err := t.entry(number)
	if err != nil {
		return Extent{}, err
	}
	backupEntries := t.sectors - 1 - t.entrySectors()
	unit := alignment / sectorSize
	last := backupEntries/unit*unit - 1
	if last <= get(entry, eLast) {
		return Extent{}, nil
	}
	for other := 1; other <= int(get32(t.header, hEntryCount)); other++ {
		if e, err := t.entry(other); err == nil && other != number && get(e, eLast) >= get(entry, eFirst) {
			return Extent{}, fmt.Errorf("partition %d lies behind it", other)
		}
	}

	put(entry, eLast, last)
	put32(t.header, hEntriesCRC, crc32.ChecksumIEEE(t.entries[:t.entryBytes()]))
	put(t.header, hLastUsable, backupEntries-1)
	if err := t.write(backupEntries, t.entries); err != nil {
		return Extent{}, err
	}
	if err := t.writeHeader(t.sectors-1, 1, backupEntries, 0); err != nil {
		return Extent{}, err
	}
	if err := t.extendMBR(); err != nil {
		return Extent{}, err
	}
	if err := t.writeHeader(1, t.sectors-1, backupEntries, home); err != nil {
		return Extent{}, err
	}
	first := get(entry, eFirst)
	return Extent{first * sectorSize, (last + 1 - first) * sectorSize}, t.returnHome(home)
}

func read(disk Disk, size, sectorSize int64) (*table, error) {
	if sectorSize < 512 || sectorSize > 65536 {
		return nil, fmt.Errorf("sectors of %d bytes are unsupported", sectorSize)
	}
	t := &table{disk: disk, sector: sectorSize, sectors: size / sectorSize, header: make([]byte, sectorSize)}
	if _, err := disk.ReadAt(t.header, sectorSize); err != nil {
		return nil, err
	}
	if !bytes.HasPrefix(t.header, []byte("EFI PART")) {
		return nil, errors.New("the disk has no GUID partition table")
	}
	if n := get32(t.header, hSize); n < minHeader || n > hHome || int64(headerCRC(t.header)) != get32(t.header, hCRC) {
		return nil, errors.New("the partition table's header is damaged")
	}
	count, each := get32(t.header, hEntryCount), get32(t.header, hEntrySize)
	if each < 128 || count == 0 || count > maxEntries/each {
		return nil, fmt.Errorf("the partition table has %d entries of %d bytes; the limit is 1 MiB in all", count, each)
	}
	at, lastUsable := get(t.header, hEntries), get(t.header, hLastUsable)
	if at < 2 || at > t.sectors-t.entrySectors() || lastUsable < 0 || lastUsable >= t.sectors {
		return nil, errors.New("the partition table is for a larger disk")
	}
	t.entries = make([]byte, t.entrySectors()*sectorSize)
	if _, err := disk.ReadAt(t.entries, at*sectorSize); err != nil {
		return nil, err
	}
	if int64(crc32.ChecksumIEEE(t.entries[:t.entryBytes()])) != get32(t.header, hEntriesCRC) {
		return nil, errors.New("the partition table's entries are damaged")
	}
	return t, nil
}

func (t *table) entryBytes() int64   { return get32(t.header, hEntryCount) * get32(t.header, hEntrySize) }
func (t *table) entrySectors() int64 { return (t.entryBytes() + t.sector - 1) / t.sector }

// checkHome makes sure that writing the primary entries harms no partition.
func (t *table) checkHome(home int64) error {
	firstUsable := get(t.header, hFirstUsable)
	if home < 2 || firstUsable < 2 || firstUsable > get(t.header, hLastUsable) || home > firstUsable-t.entrySectors() {
		return errors.New("the partition table's entries are not in front of the partitions")
	}
	return nil
}

// entry returns the bytes of an entry that is in use.
func (t *table) entry(number int) ([]byte, error) {
	if number >= 1 && int64(number) <= get32(t.header, hEntryCount) {
		e := t.entries[int64(number-1)*get32(t.header, hEntrySize):]
		used := get(e, 0) != 0 || get(e, 8) != 0 // its type
		if used && get(e, eFirst) >= 0 && get(e, eFirst) <= get(e, eLast) {
			return e, nil
		}
	}
	return nil, fmt.Errorf("the table has no partition %d", number)
}

func (t *table) returnHome(home int64) error {
	if err := t.write(home, t.entries); err != nil {
		return err
	}
	return t.writeHeader(1, get(t.header, hOther), home, 0)
}

func (t *table) writeHeader(self, other, entries, home int64) error {
	put(t.header, hSelf, self)
	put(t.header, hOther, other)
	put(t.header, hEntries, entries)
	put(t.header, hHome, home)
	put32(t.header, hCRC, headerCRC(t.header))
	return t.write(self, t.header)
}

func headerCRC(header []byte) uint32 {
	covered := bytes.Clone(header[:get32(header, hSize)])
	put32(covered, hCRC, 0)
	return crc32.ChecksumIEEE(covered)
}

// extendMBR makes a protective MBR cover the disk. A hybrid one stays as it is.
func (t *table) extendMBR() error {
	const first, second, entryType, entryLength, protective = 446, 462, 4, 12, 0xee
	mbr := make([]byte, t.sector)
	if _, err := t.disk.ReadAt(mbr, 0); err != nil {
		return err
	}
	if mbr[first+entryType] != protective || mbr[second+entryType] != 0 {
		return nil
	}
	put32(mbr, first+entryLength, uint32(min(t.sectors-1, math.MaxUint32)))
	return t.write(0, mbr)
}

func (t *table) write(sector int64, data []byte) error {
	if _, err := t.disk.WriteAt(data, sector*t.sector); err != nil {
		return err
	}
	return t.disk.Sync()
}
