package contexts

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/property/trie"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/pkg/source"
)

func load(t testing.TB, name string) *Set {
	set, problems := Load(corpus.Root(t, name))
	if len(problems) > 0 || len(set.Entries) < 30 {
		t.Fatalf("%s: %d entries, problems %v", name, len(set.Entries), problems)
	}
	return set
}

func TestAndroid11AsObserved(t *testing.T) {
	index := load(t, "android-11").Index
	types := proptest.Getprop(t, "-T")
	for name, want := range proptest.Getprop(t, "-Z") {
		if context, typ := index.Lookup(name); context != want || typ != types[name] {
			t.Errorf("%s is %s %s, want %s %s", name, context, typ, want, types[name])
		}
	}
}

func TestAgreesWithAndroidsIndex(t *testing.T) {
	theirs, err := trie.Parse(proptest.Raw(t, "property_info"))
	if err != nil {
		t.Fatal(err)
	}
	set := load(t, "android-11")
	if !slices.Equal(set.Index.Contexts(), theirs.Contexts()) {
		t.Errorf("we have %d contexts, Android has %d", len(set.Index.Contexts()), len(theirs.Contexts()))
	}
	for _, e := range set.Entries {
		for _, name := range []string{e.Name, e.Name + "x", e.Name + ".x", e.Name[:len(e.Name)-1]} {
			context, typ := set.Index.Lookup(name)
			if wantContext, wantType := theirs.Lookup(name); context != wantContext || typ != wantType {
				t.Errorf("%s is %s %s, want %s %s", name, context, typ, wantContext, wantType)
			}
		}
	}
}

func TestReleases(t *testing.T) {
	for _, c := range []struct {
		tree, name, want string
		perAction        bool
	}{
		{"android-4.4", "net.dns1", "radio_prop:s0 string", false},
		{"android-4.4", "ro.ril.ecclist", "rild_prop:s0 string", false},
		{"android-4.4", "other", "default_prop:s0 string", false},
		{"android-9", "ctl.start$x", "ctl_start_prop:s0 string", true},
		{"android-11", "vendor.unheard.of", "vendor_default_prop:s0 string", true},
		{"android-15", "ro.crypto.state", "vold_status_prop:s0 enum encrypted unencrypted unsupported", true},
	} {
		set := load(t, c.tree)
		if context, typ := set.Index.Lookup(c.name); context+" "+typ != "u:object_r:"+c.want || set.PerAction != c.perAction {
			t.Errorf("%s: %s is %s %s; PerAction is %v", c.tree, c.name, context, typ, set.PerAction)
		}
	}
}

func TestFaultsNameLineAndCause(t *testing.T) {
	for line, want := range map[string]string{
		"a.":                                    "a context must follow",
		"a.\u00a0u:r:t:s0":                      "no-break space",
		"a. u:r:t:s0;":                          "stray ';'",
		"“a.” u:r:t:s0":                         "curly quote",
		"a. debug_prop":                         "not a context",
		"a. ../../u:r:t":                        "not a context",
		"a u:r:t:s0 bool":                       "expected exact or prefix",
		"a u:r:t:s0 exact float":                `unknown type "float"`,
		"a u:r:t:s0 exact enum":                 "at least one value",
		"a u:r:t:s0 exact int 1":                `unexpected "1"`,
		"a u:r:t:s0 exact enum on off;":         "stray ';'",
		"a u:r:t:s0 exact enum caf\xe9":         "not UTF-8",
		"a. u:r:t:s0 exact":                     "ends with a dot",
		"a u:r:" + strings.Repeat("t", 300):     "the limit is 255",
		strings.Repeat("a.", 600) + " u:r:t:s0": "the limit is 1024",
	} {
		entries, problems := Parse("f", "ok u:r:t:s0 # café\n"+line+"\nalso u:r:t:s0\n")
		if len(entries) != 2 || len(problems) != 1 || problems[0].Line != 2 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%.40q: %d entries and %v, want %q", line, len(entries), problems, want)
		}
	}
}

func TestOlderVendorMayMisspellPrefix(t *testing.T) {
	for version, want := range map[string]string{"29.0": "u:r:t:s0", "30.0": DefaultContext} {
		set, problems := Load(proptest.Tree(t, map[string]string{
			"/vendor/etc/selinux/plat_sepolicy_vers.txt":   version + "\n",
			"/vendor/etc/selinux/vendor_property_contexts": "vendor.a u:r:t:s0 bool\n",
		}))
		if got, _ := set.Index.Lookup("vendor.ab"); got != want || len(problems) != 1 || (problems.Err() == nil) != (version == "29.0") {
			t.Errorf("%s: got %s and %v", version, got, problems)
		}
	}
}

func TestDuplicateNamesBothPlaces(t *testing.T) {
	first, _ := Parse("plat", "a u:r:one:s0\na u:r:exact:s0 exact\n* u:r:rest:s0\n")
	second, _ := Parse("vendor", "\na u:r:two:s0\n")
	set, problems := Join(append(first, second...), false)
	if len(problems) != 1 || problems.Err().Error() != "vendor:2: the prefix a already has an entry at plat:1, which is the one used" {
		t.Errorf("problems: %v", problems)
	}
	for name, want := range map[string]string{"a": "u:r:exact:s0", "ab": "u:r:one:s0", "b": "u:r:rest:s0"} {
		if got, _ := set.Index.Lookup(name); got != want {
			t.Errorf("%s is %s, want %s", name, got, want)
		}
	}
	if _, problems := Join(append(second, second...), true); len(problems) != 1 || problems[0].Severity != source.Warning {
		t.Errorf("a repeated line in an old file: %v", problems)
	}
}

func TestSpacingDoesNotMatter(t *testing.T) {
	gap := rapid.StringMatching(`[ \t]{1,3}`)
	rapid.Check(t, func(t *rapid.T) {
		want := trie.Rule{Name: rapid.StringMatching(`[a-z]+(\.[a-z$]+)*`).Draw(t, "name"), Context: "u:r:t:s0:c1,c2", Exact: true, Type: "enum a b"}
		line := ""
		for _, word := range []string{want.Name, want.Context, "exact", "enum", "a", "b", "# “x”"} {
			line += gap.Draw(t, "gap") + word
		}
		if entries, problems := Parse("f", line+"\n"); len(entries) != 1 || entries[0].Rule != want {
			t.Fatalf("got %v, %v", entries, problems)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("a. u:r:a:s0\na.b u:r:b:s0 exact enum x y\n* u:r:d:s0\nro.a-b u:r:c:s0 prefix int\n", false)
	f.Add("a. u:r:a:s0\nctl.x u:r:b:s0\nz u:r:b:s0\n", true)
	f.Fuzz(func(t *testing.T, text string, unsplit bool) {
		entries, _ := Parse("f", text)
		set, duplicates := Join(entries, unsplit)
		index, err := trie.Parse(set.Index.Bytes())
		if err != nil {
			t.Fatal(err)
		}
		for _, e := range entries {
			if got, _ := index.Lookup(e.Name); e.Exact && len(duplicates) == 0 && got != e.Context {
				t.Fatalf("%s is %s, want %s", e.Name, got, e.Context)
			}
		}
	})
}

// BenchmarkBuild reads Android 11's entries, and ten copies of them under other names.
func BenchmarkBuild(b *testing.B) {
	entries := load(b, "android-11").Entries
	for _, copies := range []int{1, 10} {
		var text strings.Builder
		for i := range copies {
			for _, e := range entries {
				fmt.Fprintf(&text, "%d%s %s prefix %s\n", i, e.Name, strings.Replace(e.Context, "_prop", fmt.Sprint(i, "_prop"), 1), e.Type)
			}
		}
		b.Run(fmt.Sprint(copies, "x"), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				parsed, _ := Parse("f", text.String())
				Join(parsed, false)
			}
		})
	}
}
