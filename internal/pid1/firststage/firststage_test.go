package firststage

import (
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/seinit/seinit/pkg/fstab"
)

func TestModuleDirs(t *testing.T) {
	base := t.TempDir()
	for _, name := range []string{"5.10", "6.1-gki", "6.1.0-9-arm64", "6.10", "6.1"} {
		if err := os.Mkdir(base+"/"+name, 0o755); err != nil {
			t.Fatal(err)
		}
	}
	want := []string{base + "/6.1.0-9-arm64", base + "/6.1", base + "/6.1-gki", base}
	if got := moduleDirs(base, "6.1.0-9-arm64", 4096); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestModulesFitThePageSize(t *testing.T) {
	base := t.TempDir()
	for _, name := range []string{"6.1-a", "6.1-a_16k", "6.1-a_64k", "6.1.9_16k"} {
		if err := os.Mkdir(base+"/"+name, 0o755); err != nil {
			t.Fatal(err)
		}
	}
	for pageSize, want := range map[int][]string{
		4 << 10:  {base + "/6.1.9", base + "/6.1-a", base},
		16 << 10: {base + "/6.1.9_16k", base + "/6.1.9", base + "/6.1-a_16k", base + "/6.1-a", base},
	} {
		if got := moduleDirs(base, "6.1.9", pageSize); !slices.Equal(got, want) {
			t.Errorf("with pages of %d bytes: got %q, want %q", pageSize, got, want)
		}
	}
}

func TestAwaited(t *testing.T) {
	entries, _ := fstab.Parse("fstab", `
/dev/gone1 /a ext4 ro defaults
/dev/gone2 /b ext4 ro nofail
/dev/gone3 /c ext4 ro wait,nofail
/dev/gone4 /d ext4 ro wait
/dev/here  /d ext4 ro wait
`)
	got := awaited(fstab.Volumes(entries), []string{"/dev/gone1", "/dev/gone2", "/dev/gone3", "/dev/gone4"})
	if want := []string{"/dev/gone1", "/dev/gone3"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEmptyFollowsNoLink(t *testing.T) {
	ramdisk, other := t.TempDir(), t.TempDir()
	err := errors.Join(os.MkdirAll(ramdisk+"/a/b", 0o755), os.WriteFile(ramdisk+"/a/b/f", nil, 0o644),
		os.WriteFile(other+"/keep", nil, 0o644), os.Symlink(other, ramdisk+"/a/link"))
	dir, err2 := os.Open(ramdisk)
	if err := errors.Join(err, err2); err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	if err := empty(dir, device(ramdisk)); err != nil || exists(ramdisk+"/a") || !exists(other+"/keep") {
		t.Errorf("error %v, emptied %v, kept %v", err, !exists(ramdisk+"/a"), exists(other+"/keep"))
	}
}
