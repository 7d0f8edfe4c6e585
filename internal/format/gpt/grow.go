package gpt

import (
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

// ordered has each write reach the disk before the next one starts.
type ordered struct{ Disk }

func (o ordered) WriteAt(data []byte, at int64) (int, error) {
	n, err := o.Disk.WriteAt(data, at)
	if err != nil {
		return n, err
	}
	return n, o.Sync()
}

// Extent is a partition's place, in bytes.
type Extent struct{ Start, Length int64 }

// alignment is the unit by which a partition grows.
const alignment = 1 << 20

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
	t.out = ordered{disk}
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
	if err := t.extendMBR(disk); err != nil {
		return Extent{}, err
	}
	if err := t.writeHeader(1, t.sectors-1, backupEntries, home); err != nil {
		return Extent{}, err
	}
	first := get(entry, eFirst)
	return Extent{first * sectorSize, (last + 1 - first) * sectorSize}, t.returnHome(home)
}

// checkHome makes sure that writing the primary entries harms no partition.
func (t *table) checkHome(home int64) error {
	firstUsable := get(t.header, hFirstUsable)
	if home < 2 || firstUsable < 2 || firstUsable > get(t.header, hLastUsable) || home > firstUsable-t.entrySectors() {
		return errors.New("the partition table's entries are not in front of the partitions")
	}
	return nil
}

func (t *table) returnHome(home int64) error {
	if err := t.write(home, t.entries); err != nil {
		return err
	}
	return t.writeHeader(1, get(t.header, hOther), home, 0)
}

// extendMBR makes a protective MBR cover the disk. A hybrid one stays as it is.
func (t *table) extendMBR(disk io.ReaderAt) error {
	const first, second, entryType, entryLength, protective = 446, 462, 4, 12, 0xee
	mbr := make([]byte, t.sector)
	if _, err := disk.ReadAt(mbr, 0); err != nil {
		return err
	}
	if mbr[first+entryType] != protective || mbr[second+entryType] != 0 {
		return nil
	}
	put32(mbr, first+entryLength, uint32(min(t.sectors-1, math.MaxUint32)))
	return t.write(0, mbr)
}
