package fstab

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const sample = `# comment
/dev/a /data/ ext4 noatime,context="u:r:t:s0:c1,c2" wait,check,formattable,latemount,length=-16384,reservedsize=128M,fileencryption=ice,checkpoint=fs,grow # why
system	/system	ext4	ro	slotselect,avb=vbmeta,logical,first_stage_mount
/dev/block/zram0 none swap defaults zramsize=50%,swapprio=010,max_comp_streams=0x8
`

func TestParse(t *testing.T) {
	got, problems := Parse("f", sample)
	at := func(line int) source.Pos { return source.Pos{File: "f", Line: line} }
	want := []Entry{{
		Pos: at(2), Device: "/dev/a", MountPoint: "/data", Type: "ext4",
		Options: []string{"noatime", `context="u:r:t:s0:c1,c2"`},
		Wait:    true, Check: true, Formattable: true, Late: true, Grow: true, Length: -16384, ReservedSize: 128 << 20,
		Encryption: "fileencryption", EncryptionModes: "ice", Ignored: []string{"checkpoint"}, SwapPriority: -1, ReadAheadKB: -1,
	}, {
		Pos: at(3), Device: "system", MountPoint: "/system", Type: "ext4", Options: []string{"ro"},
		SlotSelect: true, Verification: "avb", AVB: true, Logical: true, FirstStage: true, SwapPriority: -1, ReadAheadKB: -1,
	}, {
		Pos: at(4), Device: "/dev/block/zram0", MountPoint: "none", Type: "swap",
		ZramPercent: 50, SwapPriority: 10, ZramStreams: 8, ReadAheadKB: -1,
	}}
	if diff := cmp.Diff(want, got); diff != "" || problems != nil {
		t.Errorf("problems %v, diff:\n%s", problems, diff)
	}
}

func TestOrdinaryFiles(t *testing.T) {
	want, _ := Parse("f", sample)
	for form, data := range texttest.Forms(sample) {
		text, err := source.Decode("f", []byte(data))
		got, problems := Parse("f", text)
		if diff := cmp.Diff(want, got); diff != "" || problems != nil || err != nil {
			t.Errorf("%s: error %v, problems %v, diff:\n%s", form, err, problems, diff)
		}
	}
}

func TestProblems(t *testing.T) {
	for _, c := range []struct {
		line, message string
		kept          bool
	}{
		{"/dev/a /a ext4 ro", "4 columns", false},
		{"/dev/a /a ext4 ro # wait", "in place of the fifth column", true},
		{"/dev/a /a ext4 ro wait, verify", "space beside a comma", true},
		{"/dev/a /a ext4 ro, check wait", "space beside a comma", true},
		{"/dev/a\u00a0/a ext4 ro wait", "U+00A0", false},
		{"/dev/a /a vfat context=u:object_r:t:s0; wait", ";", false},
		{"/dev/a /a ext4 ro " + strings.Repeat("x,", 9000), "limit of 16 KiB", false},
		{"/dev/a a ext4 ro wait", "not an absolute path", true},
		{"/dev/a /a ext4 ro wait 0", `"0", after the fifth column`, true},
		{"/dev/a /a ext4 ro wiat", `unknown flag "wiat"`, true},
		{"/dev/a none swap defaults zramsize=201%", "from 0 to 200", true},
		{"/dev/a /a ext4 ro reservedsize=9999999999T", "want a size", true},
		{"/dev/a /a ext4 ro eraseblk=5000", "power of two", true},
		{"/devices/a auto auto defaults voldmanaged=usb", "LABEL:auto", true},
	} {
		entries, problems := Parse("f", "/dev/ok /ok ext4 ro wait\n"+c.line+"\n")
		if len(problems) != 1 || problems[0].Line != 2 || !strings.Contains(problems[0].Message, c.message) {
			t.Errorf("%q: got %v, want one problem on line 2 with %q", c.line, problems, c.message)
		}
		if kept := len(entries) == 2; kept != c.kept || kept != (problems.Err() == nil) {
			t.Errorf("%q: %d entries, error %v", c.line, len(entries), problems.Err())
		}
	}
}

func TestASpaceAfterACommaLosesNoDemand(t *testing.T) {
	entries, _ := Parse("f", "/dev/a /a ext4 ro wait, check, avb=vbmeta,fileencryption=ice\n")
	if e := entries[0]; !e.Wait || e.Check || e.Verification != "avb" || e.Encryption != "fileencryption" {
		t.Errorf("got %+v", e)
	}
}

func TestLimit(t *testing.T) {
	line := "/dev/a /a ext4 ro wait\n"
	if entries, problems := Parse("f", strings.Repeat(line, MaxEntries)); len(entries) != MaxEntries {
		t.Errorf("at the limit: %d entries, %v", len(entries), problems)
	}
	if entries, problems := Parse("f", strings.Repeat(line, MaxEntries+1)); entries != nil || problems.Err() == nil {
		t.Errorf("past the limit: %d entries, %v", len(entries), problems)
	}
}

func TestCorpus(t *testing.T) {
	files := 0
	err := filepath.WalkDir(corpus.Path(t), func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() || !strings.Contains(d.Name(), "fstab") {
			return err
		}
		files++
		text, err := source.ReadFile(path)
		if entries, problems := Parse(path, text); len(entries) == 0 || problems != nil {
			t.Errorf("%s: %d entries, problems %v", path, len(entries), problems)
		}
		return err
	})
	if err != nil || files < 7 {
		t.Fatalf("%d files, error %v", files, err)
	}
}

func TestFind(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"fstab.a", "vendor/etc/fstab.a", "odm/etc/fstab.b"} {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, nil, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	root, err := tree.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	if got := Find(root, "", "x", "a", "b"); got != "/vendor/etc/fstab.a" {
		t.Errorf("got %q", got)
	}
	if got := Find(root, "x"); got != "" {
		t.Errorf("got %q for a suffix with no file", got)
	}
}

// Whatever surrounds it, a demand for verification is never lost.
func TestDemandSurvives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		flags := rapid.SliceOf(rapid.StringMatching(`wait|nofail|length=[0-9a-z]{0,4}|[b-u]{1,5}`))
		space := rapid.StringMatching(`[ \t]{1,3}`).Draw(t, "space")
		list := append(append(flags.Draw(t, "before"), "verify"), flags.Draw(t, "after")...)
		line := strings.Join([]string{"/dev/a", "/a", "ext4", "ro", strings.Join(list, ",")}, space)
		if entries, _ := Parse("f", line); len(entries) != 1 || entries[0].Verification != "verify" {
			t.Fatalf("%q gave %+v", line, entries)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		entries, problems := Parse("f", text)
		for _, e := range entries {
			if e.Device == "" || e.MountPoint == "" || e.ZramSize < 0 || e.Mountable() && e.MountPoint[0] != '/' {
				t.Fatalf("bad entry %+v", e)
			}
		}
		for _, p := range problems {
			if !strings.HasPrefix(p.Error(), fmt.Sprintf("f:%d", p.Line)) || p.Line < 1 {
				t.Fatalf("problem without a place: %v", p)
			}
		}
	})
}
