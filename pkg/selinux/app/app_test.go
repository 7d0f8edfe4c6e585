package app

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/tree"
)

func parse(t testing.TB, lines ...string) *Contexts {
	t.Helper()
	c, problems := Parse("f", strings.Join(lines, "\n"))
	if problems != nil {
		t.Fatal(problems)
	}
	return c
}

func TestCorpus(t *testing.T) {
	const sdk30, all = "default:targetSdkVersion=30", ":s0:c15,c256,c513,c768"
	for _, c := range []struct {
		tree         string
		app          App
		domain, data string
	}{
		{"android-4.4", App{UID: 10013, Seinfo: "platform"}, "platform_app:s0", "app_data_file:s0"},
		{"android-4.4", App{UID: 10013, Seinfo: "default"}, "untrusted_app:s0", "app_data_file:s0"},
		{"android-4.4", App{UID: 1000, SystemServer: true}, "system:s0", ""},
		{"android-4.4", App{UID: 1001}, "radio:s0", "radio_data_file:s0"},
		{"android-4.4", App{UID: 99003}, "isolated_app:s0", ""},
		{"android-9", App{UID: 10015, Seinfo: "default:targetSdkVersion=27"}, "untrusted_app_27:s0:c512,c768", "app_data_file:s0:c512,c768"},
		{"android-9", App{UID: 10015, Seinfo: "default:privapp"}, "priv_app:s0:c512,c768", "app_data_file:s0:c512,c768"},
		{"android-11", App{UID: 110015, Seinfo: sdk30}, "untrusted_app" + all, "app_data_file" + all},
		{"android-11", App{UID: 110015, Seinfo: "default"}, "untrusted_app_25:s0:c513,c768", "app_data_file:s0:c513,c768"},
		{"android-11", App{UID: 110015, Seinfo: "default:ephemeralapp"}, "ephemeral_app" + all, "app_data_file" + all},
		{"android-11", App{UID: 110015, Seinfo: sdk30 + ":fromRunAs"}, "runas_app" + all, ""},
		{"android-11", App{UID: 1000, Seinfo: "platform"}, "system_app:s0", "system_app_data_file:s0"},
	} {
		contexts, problems := Load(corpus.Root(t, c.tree))
		if problems != nil {
			t.Fatalf("%s: %v", c.tree, problems)
		}
		domain, _ := contexts.Domain(c.app)
		data, _ := contexts.Data(c.app)
		if domain != "u:r:"+c.domain || strings.TrimPrefix(data, "u:object_r:") != c.data {
			t.Errorf("%s, %+v: got %q and %q, want %q and %q", c.tree, c.app, domain, data, c.domain, c.data)
		}
	}
}

// Each rule beats those after it, wherever it stands in the file.
func TestPrecedence(t *testing.T) {
	rules := []string{
		"isEphemeralApp=true",
		"isV2App=true",
		"isOwner=true",
		"user=_app",
		"user=_ap*",
		"user=_*",
		"seinfo=tag name=com.example",
		"seinfo=tag name=com.ex*",
		"seinfo=tag name=com.*",
		"seinfo=tag",
		"path=cache/x",
		"path=cache*",
		"sebool=b",
		"isPrivApp=true",
		"minTargetSdkVersion=30",
		"minTargetSdkVersion=28",
		"",
	}
	for i := range rules {
		rules[i] += fmt.Sprintf(" domain=d%d", i)
	}
	a := App{
		UID: 10001, Seinfo: "TAG:ephemeralapp:v2:privapp:targetSdkVersion=30:complete", Name: "com.Example",
		Path: "cache/x", Boolean: func(name string) bool { return name == "b" },
	}
	rapid.Check(t, func(r *rapid.T) {
		best := rapid.IntRange(0, len(rules)-1).Draw(r, "best")
		got, err := parse(t, rapid.Permutation(rules[best:]).Draw(r, "rules")...).Domain(a)
		if want := fmt.Sprintf("u:r:d%d:s0", best); got != want {
			r.Fatalf("got %q, %v; want %q", got, err, want)
		}
	})
}

func TestSelectors(t *testing.T) {
	plain := App{UID: 110001, Seinfo: "default"}
	for selector, a := range map[string]App{
		"isSystemServer=true":       {UID: 1000, SystemServer: true},
		"isEphemeralApp=true":       {UID: 110001, Seinfo: "default:ephemeralapp"},
		"isAutoPlayApp=true":        {UID: 110001, Seinfo: "default:autoplayapp"},
		"isV2App=true":              {UID: 110001, Seinfo: "default:v2"},
		"isOwner=true":              {UID: 10001},
		"isPrivApp=true":            {UID: 110001, Seinfo: "default:privapp"},
		"fromRunAs=true":            {UID: 110001, Seinfo: "default:fromRunAs"},
		"isIsolatedComputeApp=true": {UID: 190001, Seinfo: "default:isolatedComputeApp"},
		"isSdkSandboxAudit=true":    {UID: 120001, Seinfo: "default:isSdkSandboxAudit"},
		"isSdkSandboxNext=true":     {UID: 120001, Seinfo: "default:isSdkSandboxNext"},
		"minTargetSdkVersion=26":    {UID: 110001, Seinfo: "default:targetSdkVersion=26"},
		"user=_isolated":            {UID: 190001},
		"user=_sdksandbox":          {UID: 120001},
		"user=bluetooth":            {UID: 101002},
		"seinfo=media":              {UID: 110001, Seinfo: "media"},
		"isPrivApp=true name=a.b":   {UID: 110001, Seinfo: "default:privapp", Name: "a.b"},
		"path=lib*":                 {UID: 110001, Path: "lib/x.so"},
		"sebool=b":                  {UID: 110001, Boolean: func(string) bool { return true }},
	} {
		c := parse(t, selector+" domain=d")
		if _, err := c.Domain(a); err != nil {
			t.Errorf("%s: %v", selector, err)
		}
		if got, err := c.Domain(plain); !errors.Is(err, ErrNoMatch) {
			t.Errorf("%s gives a plain app %q, %v", selector, got, err)
		}
	}
}

func TestLevels(t *testing.T) {
	for output, want := range map[string]string{
		"levelFrom=all":      "s0:c44,c257,c514,c769",
		"levelFrom=app":      "s0:c44,c257",
		"levelFromUid=true":  "s0:c44,c257",
		"levelFrom=user":     "s0:c514,c769",
		"levelFrom=none":     "s0",
		"level=s0:c1,c2 # c": "s0:c1,c2",
	} {
		if got, err := parse(t, "type=t "+output).Data(App{UID: 258*100000 + 10300}); got != "u:object_r:t:"+want {
			t.Errorf("%s: got %q, %v; want the level %s", output, got, err, want)
		}
	}
}

func TestAppsNeverShareCategories(t *testing.T) {
	c := parse(t, "user=_app domain=d levelFrom=all")
	uid := rapid.Custom(func(t *rapid.T) uint32 {
		return rapid.Uint32Range(0, 21473).Draw(t, "user")*100000 + rapid.Uint32Range(10000, 19999).Draw(t, "app")
	})
	rapid.Check(t, func(t *rapid.T) {
		a, b := uid.Draw(t, "a"), uid.Draw(t, "b")
		first, _ := c.Domain(App{UID: a})
		second, _ := c.Domain(App{UID: b})
		if (first == second) != (a == b) {
			t.Fatalf("%d has %q and %d has %q", a, first, b, second)
		}
	})
}

func TestOrdinaryFiles(t *testing.T) {
	platform := texttest.Forms("# platform\nuser=_app domain=untrusted_app levelFrom=app\n")
	for form, vendor := range texttest.Forms("user=_app seinfo=oem domain=oem_app level=s0:c1 # vendor\n") {
		c, problems := Load(texttest.Tree(t, map[string]string{
			"system/etc/selinux/plat_seapp_contexts":   platform[form],
			"vendor/etc/selinux/vendor_seapp_contexts": vendor,
		}))
		for seinfo, want := range map[string]string{"default": "u:r:untrusted_app:s0:c1,c256", "oem": "u:r:oem_app:s0:c1"} {
			if got, err := c.Domain(App{UID: 10001, Seinfo: seinfo}); got != want || problems != nil {
				t.Errorf("%s: got %q, %v, %v; want %q", form, got, err, problems, want)
			}
		}
	}
}

func TestProblems(t *testing.T) {
	for line, message := range map[string]string{
		"user=_app\u00a0domain=d":      "U+00A0",
		"user=\u201c_app\u201d type=t": "curly quote",
		"user=_app domain=d;":          "';'",
		"user=_app":                    "neither a domain nor a type",
		"usr=_app domain=d":            "no such selector",
		"user= domain=d":               "not KEY=VALUE",
		"user=a user=b domain=d":       "twice",
		"isPrivApp=yes domain=d":       "want true or false",
		"domain=d levelFrom=every":     "want none or",
		"domain=u:r:d:s0":              "no colon",
		"name=com.a domain=d":          "any app can take a name",
		"USER=Root domain=e":           "f:1 has the same selectors",
	} {
		c, problems := Parse("f", "user=root domain=d\n"+line+"\n")
		if len(c.rules) != 1 || len(problems) != 1 || problems[0].Line != 2 || !strings.Contains(problems[0].Message, message) {
			t.Errorf("%q: got %v, want one problem on line 2 with %q", line, problems, message)
		}
	}
}

func TestLimit(t *testing.T) {
	var text strings.Builder
	for i := range MaxRules + 5 {
		fmt.Fprintf(&text, "seinfo=s%d domain=d\n", i)
	}
	if _, problems := Parse("f", text.String()); len(problems) != 1 || problems[0].Line != MaxRules+1 {
		t.Errorf("got %v", problems)
	}
}

func TestDataLabels(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"seapp_contexts": "user=_app type=plain levelFrom=all\nuser=_app seinfo=p type=signed\nuser=_app seinfo=p path=cache* type=cache\n",
		PackagesList:     "a.plain 10015 0 /data/data/a.plain default none\na.signed 10016 0 /data/user/0/a.signed p:privapp 3003 0 1\n",
	} {
		name = filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, []byte(text), 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	root, err := tree.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	lookup := DataLabels(root)
	for file, want := range map[restorecon.AppFile]string{
		{Package: "a.plain", User: 1}:            "u:object_r:plain:s0:c15,c256,c513,c768",
		{Package: "a.signed", Within: "files/x"}: "u:object_r:signed:s0",
		{Package: "a.signed", Within: "cache/x"}: "u:object_r:cache:s0",
		{Package: "a.unknown"}:                   "",
	} {
		if got, err := lookup(file); got != want || (err != nil) != (want == "") {
			t.Errorf("%+v: got %q, %v; want %q", file, got, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("user=_app seinfo=p name=a.* isPrivApp=true minTargetSdkVersion=3 domain=d type=t levelFrom=all\nneverallow x\nuser=_* domain=e level=s0:c1 # c\n",
		uint32(110015), "p:privapp:targetSdkVersion=30", "a.b")
	f.Fuzz(func(t *testing.T, text string, uid uint32, seinfo, name string) {
		c, problems := Parse("f", text)
		for _, p := range problems {
			if p.Line < 1 {
				t.Fatalf("problem without a place: %v", p)
			}
		}
		domain, err := c.Domain(App{UID: uid, Seinfo: seinfo, Name: name})
		if err == nil && (strings.Count(domain, ":") < 3 || strings.ContainsAny(domain, " \n;")) {
			t.Fatalf("malformed context %q", domain)
		}
	})
}
