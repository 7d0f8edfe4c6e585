package output

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

type files = map[string]string

func put(t *testing.T, dir string, content files) error {
	return os.CopyFS(dir, os.DirFS(texttest.Dir(t, content)))
}

func contents(dir string) files {
	all := files{}
	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, _ error) error {
		if data, err := os.ReadFile(filepath.Join(dir, name)); err == nil && name != ".made" {
			all[name] = string(data)
		}
		return nil
	})
	return all
}

func TestFolderReplacesOnlyItsOwn(t *testing.T) {
	first, second := files{"a": "1", "root/x\ny": "1", "gone": "1"}, files{"a": "2", "root/z": "2", "b": "2"}
	for name, c := range map[string]struct {
		user    files // written after the first run
		fails   error
		refused string
		kept    files
	}{
		"nothing":                   {},
		"a file beside":             {user: files{"notes": "mine"}, kept: files{"notes": "mine"}},
		"an edit to what is stale":  {user: files{"gone": "mine"}, kept: files{"gone": "mine"}},
		"the same as the new":       {user: files{"b": "2"}},
		"a run that was killed":     {user: files{staging + "/new/b": "half"}},
		"an edit":                   {user: files{"a": "9"}, refused: "/a is in the way"},
		"a file within":             {user: files{"root/etc/mine": "mine"}, refused: "/root/etc/mine is in the way"},
		"a name that is newly used": {user: files{"b": "mine"}, refused: "/b is in the way"},
		"a newer record":            {user: files{".made": "seinit-output 2\n"}, refused: ".made:1: the format"},
		"a full disk":               {fails: errors.New("no space"), refused: "no space"},
	} {
		t.Run(name, func(t *testing.T) {
			f := Folder{Dir: filepath.Join(t.TempDir(), "out"), Record: ".made"}
			if err := f.Replace(func(dir string) error { return put(t, dir, first) }); err != nil {
				t.Fatal(err)
			}
			for name := range c.user {
				_ = os.Remove(filepath.Join(f.Dir, name))
			}
			if err := put(t, f.Dir, c.user); err != nil {
				t.Fatal(err)
			}
			want := contents(f.Dir)
			err := f.Replace(func(dir string) error { return errors.Join(put(t, dir, second), c.fails) })
			if c.refused == "" {
				want = maps.Clone(second)
				maps.Copy(want, c.kept)
			}
			if (err == nil) != (c.refused == "") || err != nil && !strings.Contains(err.Error(), c.refused) {
				t.Errorf("got %v, want %q", err, c.refused)
			}
			if got := contents(f.Dir); !maps.Equal(got, want) {
				t.Errorf("the folder holds %q, want %q", got, want)
			}
		})
	}
}

func TestFolderLeavesALinkToTheUsersFolder(t *testing.T) {
	dir, theirs := t.TempDir(), texttest.Dir(t, files{"x": "mine"})
	if err := os.Symlink(theirs, filepath.Join(dir, "root")); err != nil {
		t.Fatal(err)
	}
	err := Folder{Dir: dir}.Replace(func(dir string) error { return put(t, dir, files{"root/x": "new"}) })
	if err == nil || contents(theirs)["x"] != "mine" {
		t.Errorf("got %v and %q", err, contents(theirs))
	}
}

func TestFileReplacesOnlyItsKind(t *testing.T) {
	dir := texttest.Dir(t, files{"empty": "", "log": "[    0.000000] Booting\r\n", "linked": "U-Boot 2023\r\n", "notes": "[    0.000000] my notes\n"})
	if err := os.Symlink("linked", filepath.Join(dir, "link")); err != nil {
		t.Fatal(err)
	}
	for name, ok := range map[string]bool{"new": true, "empty": true, "log": true, "link": true, "notes": false, ".": false} {
		if err := ConsoleLog().Write(filepath.Join(dir, name), []byte("new")); (err == nil) != ok {
			t.Errorf("%s: %v", name, err)
		}
	}
	want := files{"new": "new", "empty": "new", "log": "new", "link": "new", "linked": "new", "notes": "[    0.000000] my notes\n"}
	if got := contents(dir); !maps.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	if stream, err := ConsoleLog().examine(os.DevNull); !stream || err != nil {
		t.Errorf("%s is not written through: %v", os.DevNull, err)
	}
}
