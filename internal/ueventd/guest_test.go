package ueventd_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/testkit/guesttest"
)

// strangeDisk writes a disk whose partitions have names that could do harm.
func strangeDisk(t *testing.T) string {
	const mib = 1 << 20
	table := gpt.Table{GUID: gpt.NewGUID("disk"), Entries: gpt.StandardEntries}
	for i, name := range []string{"photos", "userdata", "../../../../escaped", "..", "a\nMAJOR=1"} {
		table.Partitions = append(table.Partitions, gpt.Partition{Name: name, GUID: gpt.NewGUID(name), Offset: int64(i+1) * mib, Size: mib})
	}
	file, err := os.Create(filepath.Join(t.TempDir(), "disk.img"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if err := table.Write(file, 8*mib); err != nil {
		t.Fatal(err)
	}
	return file.Name()
}

func TestGuest(t *testing.T) {
	t.Parallel()
	guesttest.Script(t, "testdata/ueventd.txtar", "", "DISK="+strangeDisk(t))
}

func TestGuestUSB(t *testing.T) {
	t.Parallel()
	guesttest.Script(t, "testdata/usb.txtar", "udoo", "DISK="+strangeDisk(t))
}
