package propfile

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/proptest"
)

func TestValuesAreTakenAsWritten(t *testing.T) {
	gap := rapid.StringMatching(`[ \t]{0,2}`)
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringMatching(`import|importer|[a-b]{1,5}(\.[a-z]{1,5}){0,3}`).Draw(t, "name")
		value := rapid.StringMatching(`([!-~中]([ -~“]{0,20}[!-~中])?)?`).Draw(t, "value")
		text := gap.Draw(t, "1") + name + gap.Draw(t, "2") + "=" + gap.Draw(t, "3") + value + gap.Draw(t, "4") + "\n"
		lines, problems := Parse("f", text)
		if len(problems) > 0 || len(lines) != 1 || lines[0].Name != name || lines[0].Value != value {
			t.Fatalf("%q: %+v, %v", text, lines, problems)
		}
	})
}

func TestFaultsNameLineAndCause(t *testing.T) {
	for line, want := range map[string]string{
		"just words":                   "expected NAME=VALUE",
		"a\u00a0=1":                    "no-break space",
		"a=“1”":                        "curly quote",
		"a b=1":                        "must not hold ' '",
		"a=caf\xe9":                    "not UTF-8",
		"a=" + strings.Repeat("x", 92): "92 bytes long",
		"ctl.start=x":                  "a command to init",
		"sys.powerctl=reboot":          "a command to init",
		"import":                       "expected import FILE",
		"import\u00a0/x":               "no-break space",
	} {
		_, problems := Parse("f", "# caf\xe9\n"+line+"\n")
		if len(problems) != 1 || problems[0].Line != 2 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%q: %v, want %q", line, problems, want)
		}
	}
}

func summary(settings []Setting) string {
	var words []string
	for _, s := range settings {
		words = append(words, s.Name+map[bool]string{true: "!"}[s.Vendor])
	}
	return strings.Join(words, " ")
}

func TestOrderOfEachRelease(t *testing.T) {
	for api, want := range map[int]string{
		35: "ro.build.version.sdk ext vendor.default! vendor! odm! product ro.factory",
		28: "default old.product vendor.default! ro.build.version.sdk old.odm! vendor! ro.factory",
		19: "default old.product vendor.default ro.build.version.sdk old.odm vendor ro.factory",
	} {
		l := Loader{Root: proptest.Tree(t, map[string]string{
			"/default.prop":                 "default=1",
			"/system/build.prop":            fmt.Sprint("ro.build.version.sdk=", api),
			"/system_ext/build.prop":        "ext=1",
			"/vendor/default.prop":          "vendor.default=1",
			"/vendor/build.prop":            "vendor=1",
			"/odm/etc/build.prop":           "odm=1",
			"/odm/build.prop":               "old.odm=1",
			"/product/etc/build.prop":       "product=1",
			"/product/build.prop":           "old.product=1",
			"/factory/factory.prop":         "ro.factory=1\nfactory=1",
			"/debug_ramdisk/adb_debug.prop": "debug=1",
		})}
		if settings, problems := l.Boot(); summary(settings) != want || len(problems) > 0 || l.FirstWins() != (api < 29) {
			t.Errorf("API %d: %s; %v", api, summary(settings), problems)
		}
	}
}

func TestImports(t *testing.T) {
	l := Loader{Get: func(name string) string { return map[string]string{"ro.boot.sku": "eu"}[name] }}
	l.Root = proptest.Tree(t, map[string]string{
		"/vendor/build.prop": "a=1\nimport /system/${ro.boot.sku}${x:-_1}.prop\nimport /oem/oem.prop oem.*\nimport /${unset}\nimport /gone\nz=1",
		"/system/eu_1.prop":  "sku=1\nimport /vendor/build.prop",
		"/oem/oem.prop":      "oem.x=1\nother=1\nimport /system/eu_1.prop",
	})
	settings, problems := l.Boot()
	if got := summary(settings); got != "a! sku! oem.x! z!" {
		t.Errorf("got %s", got)
	}
	for i, want := range []string{"eu_1.prop:2: /vendor/build.prop imports itself", "build.prop:4: cannot import /${unset}: unset is not set", "build.prop:5: cannot import /gone"} {
		if len(problems) != 3 || !strings.Contains(problems[i].Error(), want) {
			t.Fatalf("problems are %v, want %q", problems, want)
		}
	}
}

func TestImportsThatMultiplyAreCutOff(t *testing.T) {
	files := map[string]string{"/default.prop": "import /0", "/40": ""}
	for i := range 40 {
		files[fmt.Sprint("/", i)] = strings.Repeat(fmt.Sprintln("import", fmt.Sprint("/", i+1)), 2)
	}
	l := Loader{Root: proptest.Tree(t, files)}
	if _, problems := l.Boot(); len(problems) != 1 || !strings.Contains(problems[0].Message, "more than 1000 imports") {
		t.Errorf("problems: %v", problems)
	}
}

func TestAndroid11(t *testing.T) {
	l := Loader{Root: corpus.Root(t, "android-11")}
	if settings, problems := l.Boot(); len(settings) < 300 || len(problems) > 0 || l.Profile.Level() != 30 {
		t.Errorf("%d settings at API %d; %v", len(settings), l.Profile.Level(), problems)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("# c\nro.a = b=c\nimport /x/${a:-b}.prop ro.*\n")
	f.Fuzz(func(t *testing.T, text string) {
		lines, _ := Parse("f", text)
		for _, l := range lines {
			if l.Import != "" {
				_, _ = new(Loader).expand(l.Import)
			} else if valid.Name(l.Name) != nil || valid.Value(l.Name, l.Value) != nil {
				t.Fatalf("let %+v through", l)
			}
		}
	})
}
