package persist

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/proptest"
)

type values = map[string]string

func newFile(t *testing.T, files values) (*File, *proptest.Log) {
	dir, log := t.TempDir(), new(proptest.Log)
	proptest.Write(t, dir, files)
	return New(dir, klog.New("init", log)), log
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantAtBoot loads the folder as the next boot would.
func wantAtBoot(t *testing.T, f *File, want values) {
	t.Helper()
	if got, err := New(f.dir, f.log).Load(); err != nil || !maps.Equal(got, want) {
		t.Errorf("loaded %v, %v; want %v", got, err, want)
	}
}

func wantFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s holds %q, %v; want %q", path, got, err, want)
	}
}

func TestFileIsAndroidsProtobuf(t *testing.T) {
	f, _ := newFile(t, values{tempName: "left by a power cut"})
	must(t, f.Store(values{"persist.b": "", "persist.a": "on"}))
	wantFile(t, filepath.Join(f.dir, fileName), "\x0a\x0f\x0a\x09persist.a\x12\x02on"+"\x0a\x0d\x0a\x09persist.b\x12\x00")
	must(t, f.Remove("persist.b"))
	wantAtBoot(t, f, values{"persist.a": "on"})
}

func TestDamageCostsOnlyTheRecordsItTouches(t *testing.T) {
	records := rapid.MapOfN(rapid.StringMatching(`persist\.[a-z]{3,130}`), rapid.StringMatching(`[ -~]{0,91}`), 1, 10)
	rapid.Check(t, func(t *rapid.T) {
		want := records.Draw(t, "records")
		data := encode(want)
		if got, intact := decode(data); !intact || !maps.Equal(got, want) {
			t.Fatalf("decoded %v, intact %v", got, intact)
		}
		data[rapid.IntRange(0, len(data)-1).Draw(t, "where")] = rapid.Byte().Draw(t, "byte")
		got, _ := decode(data)
		maps.DeleteFunc(want, func(name, value string) bool { have, ok := got[name]; return ok && have == value })
		if len(want) > 1 {
			t.Fatalf("one bad byte lost %v", want)
		}
	})
}

func TestDamagedFileIsSetAside(t *testing.T) {
	damaged := string(encode(values{"persist.a": "1"})) + "\xff\x00junk" + string(encode(values{"persist.b": "2"})) + "\x0a\x20\x0a\x09pers"
	f, log := newFile(t, values{fileName: damaged, fileName + ".damaged.1": "earlier"})
	wantAtBoot(t, f, values{"persist.a": "1", "persist.b": "2"})
	wantFile(t, filepath.Join(f.dir, fileName+".damaged.1"), "earlier")
	wantFile(t, filepath.Join(f.dir, fileName+".damaged.2"), damaged)
	wantAtBoot(t, f, values{"persist.a": "1", "persist.b": "2"})
	log.Want(t, 1, "is damaged; 2 properties could be read")
}

func TestDamagedFileStaysUntilItCanBeSetAside(t *testing.T) {
	damaged := string(encode(values{"persist.a": "1"})) + "junk"
	f, _ := newFile(t, values{fileName: damaged, tempName + "/in the way": ""})
	if got, err := f.Load(); err == nil || got["persist.a"] != "1" || f.Store(values{"persist.b": "2"}) == nil {
		t.Fatalf("loaded %v, %v", got, err)
	}
	wantFile(t, filepath.Join(f.dir, fileName), damaged)
	must(t, os.RemoveAll(filepath.Join(f.dir, tempName)))
	must(t, f.Store(values{"persist.c": "3"}))
	wantFile(t, filepath.Join(f.dir, fileName+".damaged.1"), damaged)
	wantAtBoot(t, f, values{"persist.a": "1", "persist.c": "3"})
}

func TestLegacyFolderIsMigrated(t *testing.T) {
	f, log := newFile(t, values{"persist.a": "1", "persist.empty": "", "persist.open": "x", "persist.long": strings.Repeat("x", 92), "notes": "n"})
	in := func(name string) string { return filepath.Join(f.dir, name) }
	must(t, errors.Join(os.Chmod(in("persist.open"), 0o666), os.Symlink("notes", in("persist.symlink")), os.Link(in("notes"), in("persist.link"))))
	wantAtBoot(t, f, values{"persist.a": "1", "persist.empty": ""})
	log.Want(t, 4, "is left where it is")
	if _, err := os.Stat(in("persist.a")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the migrated file: %v", err)
	}
	wantFile(t, in("persist.open"), "x")
	wantAtBoot(t, f, values{"persist.a": "1", "persist.empty": ""})
}

func TestStagedValuesApplyAtBoot(t *testing.T) {
	f, _ := newFile(t, nil)
	must(t, f.Store(values{"persist.a": "old", "next_boot.persist.a": "new", "next_boot.ro.secure": "0"}))
	wantAtBoot(t, f, values{"persist.a": "new"})
	wantFile(t, filepath.Join(f.dir, fileName), string(encode(values{"persist.a": "new"})))
}

func TestNoLinkSteersAWrite(t *testing.T) {
	for name, plant := range map[string]func(victim, dir string) error{
		"symlink as the file":      func(victim, dir string) error { return os.Symlink(victim, dir+"/"+fileName) },
		"symlink as the temporary": func(victim, dir string) error { return os.Symlink(victim, dir+"/"+tempName) },
		"hard link":                func(victim, dir string) error { return os.Link(victim, dir+"/"+tempName) },
		"FIFO":                     func(_, dir string) error { return unix.Mkfifo(dir+"/"+fileName, 0o600) },
		"symlink as the copy": func(victim, dir string) error {
			return errors.Join(os.Symlink(victim, dir+"/"+fileName+".damaged.1"), os.WriteFile(dir+"/"+fileName, []byte("junk"), 0o600))
		},
	} {
		t.Run(name, func(t *testing.T) {
			content := string(encode(values{"persist.planted": "1"}))
			other, _ := newFile(t, values{"victim": content})
			f, _ := newFile(t, nil)
			must(t, plant(other.dir+"/victim", f.dir))
			must(t, f.Store(values{"persist.a": "1"}))
			wantFile(t, other.dir+"/victim", content)
			wantAtBoot(t, f, values{"persist.a": "1"})
		})
	}
	f, _ := newFile(t, nil)
	must(t, os.Symlink(t.TempDir(), f.dir+"/property"))
	if err := New(f.dir+"/property", f.log).Store(values{"persist.a": "1"}); err == nil || !strings.Contains(err.Error(), "symlink") {
		t.Errorf("a symlink as the folder: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(values{"persist.a": "1", "next_boot.persist.b": ""}))
	f.Fuzz(func(t *testing.T, data []byte) {
		got, _ := decode(data)
		if again, intact := decode(encode(got)); !intact || !maps.Equal(got, again) {
			t.Fatalf("%v came back as %v", got, again)
		}
	})
}
