package inventory

import (
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"
)

func TestVersion1StaysReadable(t *testing.T) {
	got, err := Parse([]byte("seinit-inventory 1\nboard \"arm udoo\"\nboot \"b\"\npart 1f \"the kernel\"\nwaiting \"/a.rc\"\nfile 2e 7 \"/a \\\"b\"\nend\n"))
	want := &Inventory{"arm udoo", map[string]string{"the kernel": "1f"}, nil, map[string]Content{`/a "b`: {"2e", 7}}, "b", []string{"/a.rc"}}
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

func TestAnInventoryArrivesWholeOrNotAtAll(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, sum := rapid.String(), rapid.StringMatching(`[0-9a-f]{4}`)
		content := rapid.Custom(func(t *rapid.T) Content { return Content{sum.Draw(t, "sum"), rapid.Int64().Draw(t, "time")} })
		want := &Inventory{
			Board: text.Draw(t, "board"), Boot: text.Draw(t, "boot"), Waiting: rapid.SliceOf(text).Draw(t, "waiting"),
			Parts: rapid.MapOf(text, sum).Draw(t, "parts"), Files: rapid.MapOf(text, content).Draw(t, "files"),
		}
		data := want.Marshal()
		got, err := Parse(data)
		if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); err != nil || diff != "" {
			t.Fatal(err, diff)
		}
		if _, err := Parse(data[:rapid.IntRange(0, len(data)-1).Draw(t, "cut")]); err == nil {
			t.Fatal("one that was cut short was taken")
		}
	})
}
