package super_test

import (
	"bytes"
	"encoding/binary"
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/super"
	"github.com/seinit/seinit/internal/testkit/supertest"
)

func init() { _ = flag.Set("rapid.seed", "1") }

const size = 8 << 20

var partitions = []super.Partition{
	{Name: "system_b", ReadOnly: true, Extents: []super.Extent{{Sectors: 8, Start: 4096}, {Sectors: 16, Zero: true}, {Sectors: 8, Start: 2048}}},
	{Name: "empty", Disabled: true},
}

func TestDamage(t *testing.T) {
	flip := func(offsets ...int) func([]byte) []byte {
		return func(b []byte) []byte {
			for _, at := range offsets {
				b[at] ^= 1
			}
			return b
		}
	}
	// set changes a word in both copies, and makes their checksums right.
	set := func(at int, value uint32) func([]byte) []byte {
		return func(b []byte) []byte {
			for _, table := range [][]byte{b[supertest.At(1):], b[supertest.At(3):]} {
				binary.LittleEndian.PutUint32(table[at:], value)
				supertest.Seal(table)
			}
			return b
		}
	}
	const firstExtent = 128 + 2*52
	for _, c := range []struct {
		change        func([]byte) []byte
		damage, fails string
	}{
		{change: flip()},
		{change: flip(supertest.At(0)+130, supertest.At(3)+130)},
		{change: flip(4096 + 40), damage: "the geometry at byte 4096 has a wrong checksum"},
		{change: flip(supertest.At(1) + 130), damage: "the table at byte 16384 has a wrong checksum"},
		{change: flip(4096, 8192), fails: "is missing, and its backup at byte 8192 is missing"},
		{change: flip(supertest.At(1)+80, supertest.At(3)+130), fails: "its backup at byte 24576 has a wrong checksum"},
		{change: func(b []byte) []byte { return b[:supertest.At(1)+200] }, fails: "is cut short"},
		{change: set(44, 1<<31), fails: "has 2147483648 bytes, and the limit is 4096"},
		{change: set(4, 11), fails: "has version 11.0"},
		{change: set(84, 1<<30), fails: "does not fit"},
		{change: set(128, 0x2f2e2e), fails: `has the name "../"`},
		{change: set(128+36, 16), fails: "unknown attributes 0x10"},
		{change: set(128+44, 4), fails: "extents that it does not have"},
		{change: set(firstExtent, size), fails: "outside its device"},
		{change: set(firstExtent+12, 8), fails: "outside its device"},
		{change: set(firstExtent+20, 1), fails: "outside its device"},
	} {
		table, err := super.Read(bytes.NewReader(c.change(supertest.Start(size, partitions...))), 1)
		if err != nil || c.fails != "" {
			if err == nil || c.fails == "" || !strings.Contains(err.Error(), c.fails) {
				t.Errorf("got %v, want %q", err, c.fails)
			}
			continue
		}
		if diff := cmp.Diff(partitions, table.Partitions); diff != "" || (table.Damage == nil) != (c.damage == "") || table.Damage != nil && table.Damage.Error() != c.damage {
			t.Errorf("the damage is %v, want %q\n%s", table.Damage, c.damage, diff)
		}
	}
}

func TestNoTableLeadsOutsideItsDevice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := supertest.Start(size, partitions...)
		table := b[supertest.At(0):]
		for range rapid.IntRange(1, 4).Draw(t, "changes") {
			table[rapid.IntRange(0, 128+2*52+3*24-1).Draw(t, "at")] = rapid.Byte().Draw(t, "byte")
		}
		supertest.Seal(table)
		got, err := super.Read(bytes.NewReader(b), 0)
		if err != nil {
			t.Fatalf("the backup was not used: %v", err)
		}
		for _, p := range got.Partitions {
			for _, e := range p.Extents {
				if !e.Zero && (e.Device >= len(got.Devices) || e.Start < supertest.FirstSector || e.Start+e.Sectors > size/super.SectorSize) {
					t.Fatalf("%s has %+v", p.Name, e)
				}
			}
		}
	})
}

var lpmade = flag.String("super", "", "the folder fastboot/testdata of Android's system/core, whose super.img lpmake wrote")

func TestLpmakesImage(t *testing.T) {
	if *lpmade == "" {
		t.Skip("needs -super FOLDER")
	}
	image, _ := os.ReadFile(*lpmade + "/super.img")
	want, _ := os.ReadFile(*lpmade + "/system.img")
	table, err := super.Read(bytes.NewReader(image), 0)
	if err != nil {
		t.Fatal(err)
	}
	p := table.Partitions[0]
	if e := p.Extents[0]; p.Name != "system_a" || !bytes.Equal(image[e.Start*super.SectorSize:][:e.Sectors*super.SectorSize], want) {
		t.Errorf("got %+v", table)
	}
}
