package gpt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

// Offsets in a header and in an entry.
const (
	hSize, hCRC, hSelf, hOther, hFirstUsable, hLastUsable = 12, 16, 24, 32, 40, 48
	hEntries, hEntryCount, hEntrySize, hEntriesCRC        = 72, 80, 84, 88
	// hHome is ours, at the end of the header's unused space. While a change is
	// under way it holds the sector where the primary entries belong.
	hHome = 504

	hGUID = 56

	eGUID, eFirst, eLast, eFlags, eName = 16, 32, 40, 48, 56

	signature     = "EFI PART"
	minHeader     = 92
	maxEntryBytes = 1 << 20
)

var errDamaged = errors.New("the GPT partition table is damaged")

func get(b []byte, at int) int64    { return int64(binary.LittleEndian.Uint64(b[at:])) }
func put(b []byte, at int, v int64) { binary.LittleEndian.PutUint64(b[at:], uint64(v)) }
func get32(b []byte, at int) int64  { return int64(binary.LittleEndian.Uint32(b[at:])) }
func put32(b []byte, at int, v uint32) {
	binary.LittleEndian.PutUint32(b[at:], v)
}

// table is a partition table as it lies on a disk.
type table struct {
	out             io.WriterAt
	sector, sectors int64
	header, entries []byte // each in whole sectors
}

// read reads and checks the primary table.
func read(disk io.ReaderAt, size, sectorSize int64) (*table, error) {
	if sectorSize < 512 || sectorSize > 65536 {
		return nil, fmt.Errorf("sectors of %d bytes are unsupported", sectorSize)
	}
	t := &table{sector: sectorSize, sectors: size / sectorSize, header: make([]byte, sectorSize)}
	if _, err := disk.ReadAt(t.header, sectorSize); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if !bytes.HasPrefix(t.header, []byte(signature)) {
		return nil, errors.New("no GPT partition table")
	}
	if n := get32(t.header, hSize); n < minHeader || n > hHome || int64(headerCRC(t.header)) != get32(t.header, hCRC) {
		return nil, fmt.Errorf("%w in its header", errDamaged)
	}
	count, each := get32(t.header, hEntryCount), get32(t.header, hEntrySize)
	if each < 128 || count == 0 || count > maxEntryBytes/each {
		return nil, fmt.Errorf("the partition table has %d entries of %d bytes; the limit is 1 MiB in all", count, each)
	}
	at, lastUsable := get(t.header, hEntries), get(t.header, hLastUsable)
	if at < 2 || at > t.sectors-t.entrySectors() || lastUsable < 0 || lastUsable >= t.sectors {
		return nil, errors.New("the partition table is for a larger disk")
	}
	t.entries = make([]byte, t.entrySectors()*sectorSize)
	if _, err := disk.ReadAt(t.entries, at*sectorSize); err != nil {
		return nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	if int64(crc32.ChecksumIEEE(t.entries[:t.entryBytes()])) != get32(t.header, hEntriesCRC) {
		return nil, fmt.Errorf("%w in its entries", errDamaged)
	}
	return t, nil
}

func (t *table) entryBytes() int64   { return get32(t.header, hEntryCount) * get32(t.header, hEntrySize) }
func (t *table) entrySectors() int64 { return (t.entryBytes() + t.sector - 1) / t.sector }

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

func (t *table) write(sector int64, data []byte) error {
	_, err := t.out.WriteAt(data, sector*t.sector)
	return err
}
