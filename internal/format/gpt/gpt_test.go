package gpt

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"
)

type disk []byte

func (d disk) WriteAt(p []byte, at int64) (int, error) { return copy(d[at:], p), nil }

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := &Table{GUID: NewGUID("disk"), Entries: rapid.Int64Range(2, 40).Draw(t, "entries") * SectorSize}
		end := want.Entries + EntriesSize
		for _, name := range rapid.SliceOfN(rapid.StringMatching(`[a-zé]{1,36}`), 1, 8).Draw(t, "names") {
			size := rapid.Int64Range(1, 9).Draw(t, "size") * SectorSize
			want.Partitions = append(want.Partitions, Partition{
				Name: name, GUID: NewGUID(name), Offset: end, Size: size, Bootable: rapid.Bool().Draw(t, "boot"),
			})
			end += size
		}
		d := make(disk, end+BackupSize)
		if want.Write(d, int64(len(d))-SectorSize) == nil {
			t.Fatal("the backup may overwrite a partition")
		}
		if err := want.Write(d, int64(len(d))); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(d[StandardEntries:want.Entries], make([]byte, want.Entries-StandardEntries)) {
			t.Fatal("the boot loader's place was written to")
		}
		got, err := Read(bytes.NewReader(d))
		if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(Partition{})); err != nil || diff != "" {
			t.Fatal(err, diff)
		}
		d[want.Entries+rapid.Int64Range(0, EntriesSize-1).Draw(t, "damage")] ^= 1
		if _, err := Read(bytes.NewReader(d)); err == nil {
			t.Fatal("damage went unseen")
		}
	})
}

func FuzzRead(f *testing.F) {
	seed := make(disk, 1<<16)
	table := Table{Entries: StandardEntries, Partitions: []Partition{{Name: "a", Offset: 1 << 15, Size: 512}}}
	if err := table.Write(seed, int64(len(seed))); err != nil {
		f.Fatal(err)
	}
	f.Add([]byte(seed[SectorSize:SectorSize+minHeader]), []byte(seed[StandardEntries:StandardEntries+entrySize]))
	f.Fuzz(func(t *testing.T, head, entries []byte) {
		// The checksums are put right, or nothing past them would be reached.
		d := make([]byte, StandardEntries+EntriesSize)
		h := d[SectorSize : SectorSize+minHeader]
		copy(h, head)
		copy(d[StandardEntries:], entries)
		binary.LittleEndian.PutUint32(h[88:], crc32.ChecksumIEEE(d[StandardEntries:]))
		clear(h[16:20])
		binary.LittleEndian.PutUint32(h[16:], crc32.ChecksumIEEE(h))
		if table, err := Read(bytes.NewReader(d)); err == nil {
			for _, p := range table.Partitions {
				if p.Offset < 0 || p.End() <= p.Offset {
					t.Errorf("got %+v", p)
				}
			}
		}
	})
}
