package flash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/gpt"
)

const mib = 1 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// filled makes a file of one byte, with partitions of the given MiB from 2 MiB on.
func filled(t *testing.T, fill byte, size int64, partitions ...int64) *os.File {
	t.Helper()
	f, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	must(t, err)
	t.Cleanup(func() { f.Close() })
	_, err = f.Write(bytes.Repeat([]byte{fill}, int(size*mib)))
	must(t, err)
	if len(partitions) > 0 {
		table := gpt.Table{Entries: mib, Partitions: []gpt.Partition{
			{Name: "system", Offset: 2 * mib, Size: partitions[0] * mib},
			{Name: "userdata", Offset: (2 + partitions[0]) * mib, Size: partitions[1] * mib},
		}}
		must(t, table.Write(f, size*mib))
	}
	return f
}

func run(ctx context.Context, img, card *os.File, keep bool, progress Progress) error {
	target, err := Open(card.Name(), false)
	if err != nil {
		return err
	}
	defer target.Close()
	plan, err := NewPlan(img, nil, target, keep)
	if err != nil {
		return err
	}
	return plan.Run(ctx, progress)
}

func quiet(string, int64, int64) {}

func wantCard(t *testing.T, card *os.File, system, data byte, dataSize int64) {
	t.Helper()
	all, err := os.ReadFile(card.Name())
	must(t, err)
	table, err := gpt.Read(card)
	must(t, err)
	loader := gpt.Partition{Name: "loader", Offset: 1024, Size: mib - 1024}
	for p, fill := range map[gpt.Partition]byte{loader: system, *table.Find("system"): system, *table.Find("userdata"): data} {
		if n := bytes.Count(all[p.Offset:p.End()], []byte{fill}); int64(n) != p.Size {
			t.Errorf("%s has %d bytes of %d that are %#x", p.Name, n, p.Size, fill)
		}
	}
	if size := table.Find("userdata").Size; size != dataSize*mib {
		t.Errorf("/data has %d bytes", size)
	}
	if !bytes.HasPrefix(all[len(all)-512:], []byte("EFI PART")) {
		t.Error("the table's backup is not at the end")
	}
}

func TestWipeWritesZerosToo(t *testing.T) {
	card := filled(t, 0xff, 16, 5, 8)
	must(t, run(t.Context(), filled(t, 0, 9, 5, 1), card, false, quiet))
	wantCard(t, card, 0, 0, 1)
}

func TestKeepDataSurvivesAnInterruption(t *testing.T) {
	img, card := filled(t, 'n', 8, 4, 1), filled(t, 'o', 16, 5, 8)
	ctx, cancel := context.WithCancel(t.Context())
	err := run(ctx, img, card, true, func(string, int64, int64) { cancel() })
	if !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "partly written") {
		t.Errorf("got %v", err)
	}
	must(t, run(t.Context(), img, card, true, quiet))
	wantCard(t, card, 'n', 'o', 8)
}

func TestKeepDataThatTheFirstBootGrew(t *testing.T) {
	card := filled(t, 'o', 32)
	must(t, run(t.Context(), filled(t, 'o', 8, 4, 1), card, false, quiet))
	_, err := gpt.Grow(card, 32*mib, gpt.SectorSize, 2)
	must(t, err)
	wantCard(t, card, 'o', 'o', 25)
	must(t, run(t.Context(), filled(t, 'n', 8, 4, 1), card, true, quiet))
	wantCard(t, card, 'n', 'o', 25)
}

func TestVerifyFindsABadByte(t *testing.T) {
	card := filled(t, 0, 8)
	err := run(t.Context(), filled(t, 'n', 8, 4, 1), card, false, func(stage string, done, total int64) {
		if stage == "Writing" && done == total {
			_, err := card.WriteAt([]byte{0}, 3*mib+7)
			must(t, err)
		}
	})
	if err == nil || !strings.Contains(err.Error(), "reads back wrong at byte 3145735") {
		t.Errorf("got %v", err)
	}
}

func TestRefusalsWriteNothing(t *testing.T) {
	img, short := filled(t, 'n', 8, 4, 1), filled(t, 'n', 8, 4, 1)
	must(t, short.Truncate(5*mib))
	for want, c := range map[string]struct{ img, card *os.File }{
		"too small: it has 7.0 MiB, and the image needs 8.0 MiB": {img, filled(t, 0, 7)},

		"is the image itself":              {img, img},
		"no GPT":                           {filled(t, 1, 1), filled(t, 0, 8)},
		"cut short":                        {short, filled(t, 0, 8)},
		"cannot keep /data":                {img, filled(t, 0, 8)},
		"partition system would overwrite": {img, filled(t, 'o', 8, 3, 2)},
	} {
		before, _ := os.ReadFile(c.card.Name())
		if err := run(t.Context(), c.img, c.card, true, quiet); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if after, _ := os.ReadFile(c.card.Name()); !bytes.Equal(before, after) {
			t.Errorf("%s: the target changed", want)
		}
	}
	for _, path := range []string{t.TempDir(), filepath.Join(t.TempDir(), "sdz")} {
		if _, err := Open(path, true); err == nil {
			t.Errorf("%s was opened", path)
		}
	}
}

func TestKeepDataKeepsEveryWritablePartition(t *testing.T) {
	disk := func(fill byte, names ...string) *os.File {
		f, table := filled(t, fill, 8), gpt.Table{Entries: mib}
		for i, name := range names {
			table.Partitions = append(table.Partitions, gpt.Partition{Name: name, Offset: int64(2+i) * mib, Size: mib, UserData: name != "system"})
		}
		must(t, table.Write(f, 8*mib))
		return f
	}
	card := disk('o', "system", "keys", "userdata")
	if err := run(t.Context(), disk('n', "system", "other", "userdata"), card, true, quiet); err == nil || !strings.Contains(err.Error(), "writable partition keys") {
		t.Errorf("an image without the partition: %v", err)
	}
	must(t, run(t.Context(), disk('n', "system", "keys", "userdata", "added"), card, true, quiet))
	all, err := os.ReadFile(card.Name())
	must(t, err)
	if got := string([]byte{all[2*mib], all[3*mib], all[4*mib], all[5*mib]}); got != "noon" {
		t.Errorf("the partitions hold %q", got)
	}
}

// The image sets the slots' state apart, and the card, of an earlier layout, has no room for that.
func TestKeepDataKeepsTheCardsLayout(t *testing.T) {
	layout := func(fill byte, state, system, data int64) *os.File {
		f := filled(t, fill, 16)
		must(t, (&gpt.Table{Entries: mib, Partitions: []gpt.Partition{
			{Name: "bootstate", Offset: state * mib, Size: mib}, {Name: "system", Offset: system * mib, Size: 2 * mib}, {Name: "userdata", Offset: data * mib, Size: mib},
		}}).Write(f, 16*mib))
		return f
	}
	card := layout('o', 2, 3, 5)
	must(t, run(t.Context(), layout('n', 4, 8, 10), card, true, func(string, int64, int64) {}))
	table, err := gpt.Read(card)
	must(t, err)
	got := ""
	for _, p := range table.Partitions {
		first := make([]byte, 1)
		_, err := card.ReadAt(first, p.Offset)
		must(t, err)
		got += fmt.Sprintf("%d%s ", p.Offset/mib, first)
	}
	if got != "2n 3n 5o " {
		t.Errorf("got %s", got)
	}
}
