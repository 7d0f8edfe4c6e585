package mountinfo

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestAnyNameComesBack(t *testing.T) {
	special := regexp.MustCompile(`[ \t\n\\#]`)
	escape := func(name string) string {
		return special.ReplaceAllStringFunc(name, func(c string) string { return fmt.Sprintf(`\%03o`, c[0]) })
	}
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringMatching(`[-a0-4é \t\n\\#]{0,12}`)
		dir, source := "/"+name.Draw(t, "dir"), name.Draw(t, "source")
		got := Parse(fmt.Sprintf("36 35 98:0 /sub %s rw,noatime shared:1 master:2 - ext4 %s ro,seclabel\ncut short\n", escape(dir), escape(source)))
		want := Mount{"98:0", "/sub", dir, []string{"rw", "noatime"}, []string{"shared:1", "master:2"}, "ext4", source, []string{"ro", "seclabel"}}
		if fmt.Sprintf("%q", got) != fmt.Sprintf("[%q]", want) || got[0].Writable() {
			t.Fatalf("got %q", got)
		}
	})
}

func TestTheKernelsOwnTable(t *testing.T) {
	table, err := Read()
	if err != nil || !slices.ContainsFunc(table, func(m Mount) bool { return m.Dir == "/proc" && m.Type == "proc" && m.Writable() }) {
		t.Errorf("%q, %v", table, err)
	}
}
