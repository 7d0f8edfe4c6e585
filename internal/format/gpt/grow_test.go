package gpt

import (
	"bytes"
	"errors"
	"hash/crc32"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

var errCut = errors.New("power cut")

// fakeDisk is sparse, and loses its power after a number of sector writes.
type fakeDisk struct {
	sector, size int64
	data         map[int64][]byte
	writes, cut  int // cut < 0: never
}

func (d *fakeDisk) ReadAt(b []byte, at int64) (int, error) {
	if at < 0 || at+int64(len(b)) > d.size {
		return 0, io.EOF
	}
	clear(b)
	for i := int64(0); i < int64(len(b)); i += d.sector {
		copy(b[i:], d.data[at+i])
	}
	return len(b), nil
}

func (d *fakeDisk) WriteAt(b []byte, at int64) (int, error) {
	for i := int64(0); i < int64(len(b)); i += d.sector {
		if d.writes == d.cut {
			return 0, errCut
		}
		d.writes++
		d.data[at+i] = bytes.Clone(b[i : i+d.sector])
	}
	return len(b), nil
}

func (d *fakeDisk) Sync() error { return nil }

// newDisk returns an 8 MiB image of two partitions, written to a larger disk.
func newDisk(sector, size, entriesAt int64) *fakeDisk {
	d := &fakeDisk{sector: sector, size: size, data: map[int64][]byte{}, cut: -1}
	mib := alignment / sector
	t := &table{out: d, sector: sector, header: make([]byte, sector), entries: make([]byte, 128*128)}
	for i, extent := range [][2]int64{{2 * mib, 4*mib - 1}, {4 * mib, 7*mib - 1}} {
		e := t.entries[128*i:]
		e[0], e[16] = 1, byte(i+1)
		put(e, eFirst, extent[0])
		put(e, eLast, extent[1])
	}
	copy(t.header, "EFI PART\x00\x00\x01\x00\x5c")
	put32(t.header, hEntryCount, 128)
	put32(t.header, hEntrySize, 128)
	put32(t.header, hEntriesCRC, crc32.ChecksumIEEE(t.entries))
	put(t.header, hFirstUsable, entriesAt+t.entrySectors())
	put(t.header, hLastUsable, 8*mib-2-t.entrySectors())
	mbr := make([]byte, sector)
	mbr[450], mbr[454], mbr[510], mbr[511] = 0xee, 1, 0x55, 0xaa
	put32(mbr, 458, uint32(8*mib-1))
	_ = errors.Join(t.write(0, mbr), t.write(entriesAt, t.entries), t.writeHeader(1, 8*mib-1, entriesAt, 0))
	d.writes = 0
	return d
}

// After a cut at any write, the primary table is valid, and the next boot ends
// with the very disk that an unbroken one gives.
func TestPowerCut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sector := rapid.SampledFrom([]int64{512, 4096}).Draw(t, "sector")
		size := rapid.Int64Range(10<<20, 1<<42).Draw(t, "size") / sector * sector
		entriesAt := rapid.SampledFrom([]int64{2, alignment / sector}).Draw(t, "entries")
		whole := newDisk(sector, size, entriesAt)
		got, err := Grow(whole, size, sector, 2)
		if end := got.Start + got.Length; err != nil || got.Start != 4<<20 || end > size-16384-sector || end < size-2<<20 {
			t.Fatalf("grew to %+v of %d: %v", got, size, err)
		}
		for cut := range whole.writes {
			d := newDisk(sector, size, entriesAt)
			d.cut = cut
			if _, err := Grow(d, size, sector, 2); !errors.Is(err, errCut) {
				t.Fatalf("cut %d: %v", cut, err)
			}
			if _, err := read(d, size, sector); err != nil {
				t.Fatalf("after cut %d: %v", cut, err)
			}
			d.cut = -1
			if _, err := Grow(d, size, sector, 2); err != nil || !maps.EqualFunc(d.data, whole.data, bytes.Equal) {
				t.Fatalf("the boot after cut %d left another disk (error %v)", cut, err)
			}
		}
		whole.writes = 0
		if again, err := Grow(whole, size, sector, 2); err != nil || again != (Extent{}) || whole.writes != 0 {
			t.Fatalf("a second call gave %+v, %v, %d writes", again, err, whole.writes)
		}
	})
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		want   string
		number int
		spoil  func(*fakeDisk)
	}{
		{"partition 2 lies behind", 1, func(*fakeDisk) {}},
		{"no partition 3", 3, func(*fakeDisk) {}},
		{"no GPT partition table", 2, func(d *fakeDisk) { delete(d.data, 512) }},
		{"damaged in its header", 2, func(d *fakeDisk) { d.data[512][60]++ }},
		{"damaged in its entries", 2, func(d *fakeDisk) { d.data[1024][60]++ }},
		{"for a larger disk", 2, func(d *fakeDisk) { d.size = 4 << 20 }},
	} {
		d := newDisk(512, 1<<30, 2)
		c.spoil(d)
		if _, err := Grow(d, d.size, 512, c.number); err == nil || !strings.Contains(err.Error(), c.want) || d.writes != 0 {
			t.Errorf("got %v after %d writes, want %q and none", err, d.writes, c.want)
		}
	}
}

// util-linux is the independent judge of what Grow writes.
func TestAgainstSfdisk(t *testing.T) {
	if _, err := exec.LookPath("sfdisk"); err != nil {
		t.Skip("sfdisk is not installed")
	}
	f, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	sfdisk := func(size int64, input string, args ...string) string {
		if err := f.Truncate(size); err != nil {
			t.Fatal(err)
		}
		cmd := exec.Command("sfdisk", append(args, f.Name())...)
		cmd.Stdin, cmd.Env = strings.NewReader(input), []string{"LC_ALL=C"}
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return strings.Join(strings.Fields(string(out)), " ")
	}
	sfdisk(8<<20, "label: gpt\n,2M\n,2M\n", "--no-reread", "--no-tell-kernel")
	sfdisk(64<<20, "", "--dump")
	if _, err := Grow(f, 64<<20, 512, 2); err != nil {
		t.Fatal(err)
	}
	out := sfdisk(64<<20, "", "--verify", "--list")
	if !strings.Contains(out, "No errors detected") || !strings.Contains(out, "6144 129023 122880 60M") || strings.Contains(out, "GPT ") {
		t.Error(out)
	}
}

func FuzzGrow(f *testing.F) {
	seed := newDisk(512, 0, 2)
	f.Add(seed.data[512][:minHeader], seed.data[1024], int64(0), 2)
	f.Fuzz(func(t *testing.T, header, entries []byte, home int64, number int) {
		d := newDisk(512, 1<<30, 2)
		h := d.data[512]
		copy(h, header)
		copy(d.data[1024], entries)
		put(h, hHome, home)
		// Mend the checksums, or nothing would get past them.
		all := make([]byte, 128*128)
		_, _ = d.ReadAt(all, 1024)
		put32(h, hEntriesCRC, crc32.ChecksumIEEE(all))
		put32(h, hSize, minHeader)
		put32(h, hCRC, headerCRC(h))
		if _, err := Grow(d, d.size, 512, number); err == nil {
			if _, err := read(d, d.size, 512); err != nil {
				t.Fatalf("Grow spoilt the table: %v", err)
			}
		}
	})
}
