package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func holds(t *testing.T, name, want string, files int) {
	t.Helper()
	got, err := os.ReadFile(name)
	all, _ := os.ReadDir(filepath.Dir(name))
	if err != nil || string(got) != want || len(all) != files {
		t.Errorf("%q, %v, beside %v; want %q and %d files", got, err, all, want, files)
	}
}

func TestAFailureLeavesTheOldFileAndNoOther(t *testing.T) {
	for _, replace := range []func(string, fs.FileMode, func(*os.File) error) error{Replace, ReplaceShared} {
		name := filepath.Join(t.TempDir(), "f")
		fill := func(text string, result error) func(*os.File) error {
			return func(f *os.File) error {
				_, err := f.WriteString(text)
				return errors.Join(err, result)
			}
		}
		if err := replace(name, 0o666, fill("old", nil)); err != nil {
			t.Fatal(err)
		}
		if info, err := os.Stat(name); err != nil || info.Mode() != 0o666 {
			t.Errorf("%v, %v", info, err)
		}
		if err := replace(name, 0o666, fill("new", fs.ErrInvalid)); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("got %v", err)
		}
		holds(t, name, "old", 1)
	}
}

func TestALinkInTheWayIsNotFollowed(t *testing.T) {
	dir := t.TempDir()
	if err := errors.Join(Write(dir+"/other", 0o600, []byte("other")), os.Symlink("other", dir+"/f.new"), Write(dir+"/f", 0o600, []byte("f"))); err != nil {
		t.Fatal(err)
	}
	holds(t, dir+"/other", "other", 2)
	holds(t, dir+"/f", "f", 2)
}
