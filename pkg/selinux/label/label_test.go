package label

import (
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/source"
)

const sample = `# a comment
/dev/null           u:object_r:null:s0
/dev(/.*)?          u:object_r:device:s0
/dev/tty[0-9]+      u:object_r:tty:s0
/dev/tty1.*         u:object_r:later:s0
/dev/only       -d  u:object_r:folder:s0
/dev/pts(/.*)?      <<none>>
/dev/block/.*       u:object_r:block:s0
/dev/block/by-name/sys.*  u:object_r:system:s0
/dev/block/by-name/misc   u:object_r:misc:s0
/sys/power/state    u:object_r:power:s0
/sys/kernel(/.*)?   <<none>>
`

func parse(t testing.TB, text string) *Contexts {
	t.Helper()
	c, problems := Parse(Source{"file_contexts", text})
	if problems != nil {
		t.Fatal(problems)
	}
	return c
}

func TestPrecedence(t *testing.T) {
	c := parse(t, sample)
	for want, q := range map[string]query{
		"null":   {path: "/dev//null/"},
		"tty":    {path: "/dev/tty2", typ: Char},
		"later":  {path: "/dev/tty1"},
		"folder": {path: "/dev/only", typ: Dir},
		"device": {path: "/dev/only", typ: Symlink},
		"block":  {"/dev/block/sda1", Block, []string{"/dev/x"}},
		"system": {"/dev/block/sda1", Block, []string{"/dev/block/by-name/system"}},
		"misc":   {"/dev/block/sda1", Block, []string{"/dev/block/by-name/system", "/dev/block/by-name/misc"}},
	} {
		if got := q.answer(c); got != "u:object_r:"+want+":s0" {
			t.Errorf("%v: got %s, want %s", q, got, want)
		}
	}
	for _, name := range []string{"/dev/pts/0", "/devices", "dev/null", ""} {
		if context, ok := c.Lookup(name, Any); ok {
			t.Errorf("%q: got %s, want none", name, context)
		}
	}
	var lines []int
	for _, r := range c.Matches("/dev/tty1", Char) {
		lines = append(lines, r.Line)
	}
	if !slices.Equal(lines, []int{5, 4, 3}) {
		t.Errorf("/dev/tty1 matches the lines %v", lines)
	}
}

func TestLabelsBelow(t *testing.T) {
	c := parse(t, sample)
	for dir, want := range map[string]bool{
		"/": true, "/sys": true, "/sys/power": true, "/dev/a/b": true,
		"/sys/power/state": false, "/sys/pow": false, "/sys/kernel": false, "/sys/devices": false,
	} {
		if got := c.LabelsBelow(dir); got != want {
			t.Errorf("%s: got %v", dir, got)
		}
	}
}

// checkBelow fails if restorecon would pass over a folder that holds a match.
func checkBelow(t *testing.T, c *Contexts, name string) {
	t.Helper()
	if name = clean(name); !path.IsAbs(name) || name == "/" {
		return
	}
	dir := name[:strings.LastIndexByte(name, '/')+1]
	for _, r := range c.Matches(name, Any) {
		if !slices.Contains(c.RulesBelow(dir), r) || r.Context != None && !c.LabelsBelow(dir) {
			t.Errorf("%v matches %q, but is not among the rules below %q", r, name, dir)
		}
	}
}

func TestPartitions(t *testing.T) {
	rule := func(name string) string { return "/a.* u:object_r:" + name + ":s0" }
	files := map[string]string{"file_contexts": rule("legacy")}
	for _, part := range []string{"", "system/plat", "system_ext/system_ext", "product/product", "vendor/vendor", "odm/odm"} {
		want := "legacy"
		if dir, name, ok := strings.Cut(part, "/"); ok {
			want, files[dir+"/etc/selinux/"+name+"_file_contexts"] = name, rule(name)
		}
		c, problems := Load(texttest.Tree(t, files))
		if got, _ := c.Lookup("/a", File); problems != nil || got != "u:object_r:"+want+":s0" {
			t.Errorf("got %s, want %s; %v", got, want, problems)
		}
	}
	if _, problems := Load(texttest.Tree(t, nil)); len(problems) != 1 || problems[0].Rule != "missing" {
		t.Errorf("an empty tree gives %v", problems)
	}
}

func TestRefusals(t *testing.T) {
	const context = " u:object_r:t:s0"
	for line, want := range map[string]string{
		"/a":                       "no context",
		"/a -x" + context:          "not a file type",
		"/a t":                     "not a context",
		"/a" + context + ";":       "';'",
		"/a" + context + " ;":      "';'",
		"/a\u00a0u:object_r:t:s0":  "no-break space",
		"\u201c/a\u201d" + context: "curly quote",
		"/é" + context:             `\xHH`,
		"/(a" + context:            "never closed",
		"/a)" + context:            "closes no group",
		"/[a" + context:            "never closed",
		"/[b-a]" + context:         "range",
		"/a**" + context:           "nothing that can be repeated",
		`/(a)\2` + context:         "no group 2",
		`/a\y` + context:           `\y means nothing`,
		"/(?<=a+)b" + context:      "fixed length",
		"/(*COMMIT)a" + context:    "not supported",
		`/\p{Greek}` + context:     "not supported",

		"/" + strings.Repeat("a", maxPattern) + context:                     "limit of 4096 bytes",
		"/" + strings.Repeat("(", 65) + strings.Repeat("a*)", 65) + context: "limit of 64",
	} {
		c, problems := Parse(Source{"f", "/ok" + context + "\n" + line + "\n/also" + context + "\n"})
		if err := problems.Err(); len(problems) != 1 || err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %.300v, want %q", line, problems, want)
		}
		if len(c.Rules()) != 2 {
			t.Errorf("%.40q: %d rules are left", line, len(c.Rules()))
		}
	}
	_, problems := Parse(Source{"f", strings.Repeat("/a u:r:t\n", maxRules+5)})
	if len(problems) != 1 || problems[0].Line != maxRules+1 {
		t.Errorf("too many rules give %.300v", problems)
	}
}

// A backtracking matcher would not finish this.
func TestNoExponentialPattern(t *testing.T) {
	if _, ok := parse(t, "/((a*)*|a?)+b u:r:t\n").Lookup("/"+strings.Repeat("a", 4000), Any); ok {
		t.Error("matched")
	}
	for _, pattern := range []string{`/\b((a*)*|a?)+b`, `/(?!\b((a*)*|a?)+b).*`, `/((?1))`} {
		if _, ok := parse(t, pattern+" u:r:t\n").Lookup("/"+strings.Repeat("a", 4000), Any); ok {
			t.Errorf("%s matched, though it takes too long to tell", pattern)
		}
	}
}

func TestUnusualPatterns(t *testing.T) {
	for pattern, paths := range map[string][2]string{ // one that matches, and one that does not
		`/dev/block/\b(vda|vdz)\b1`:        {"", "/dev/block/vda1"},
		`/dev/block/mtk-\b(msdc|ufs)\b\.0`: {"/dev/block/mtk-ufs.0", "/dev/block/mtk-ufs0.0"},
		`/dev/(?i)tty[a-c]`:                {"/dev/TTYb", "/DEV/ttyb"},
		`/a/[a-z]++z?1`:                    {"/a/z1", "/a/1"},
		`/a/.*(?<!\.so)`:                   {"/a/b.s", "/a/b.so"},
		`/a/b\Z`:                           {"/a/b", "/a/bc"},
		`/a/\Qlibc++.so\E`:                 {"/a/libc++.so", "/a/libcc.so"},
		`/(.+)/\1`:                         {"/ab/ab", "/ab/a"},
	} {
		c := parse(t, pattern+" u:r:t\n")
		_, matches := c.Lookup(paths[0], Any)
		if _, wrong := c.Lookup(paths[1], Any); wrong || matches != (paths[0] != "") {
			t.Errorf("%s: %q gives %v, and %q gives %v", pattern, paths[0], matches, paths[1], wrong)
		}
		checkBelow(t, c, paths[0])
		if hidden := c.Unreachable(); len(hidden) > 0 && paths[0] != "" {
			t.Errorf("%s is called unreachable", pattern)
		}
	}
}

func TestOrdinaryFiles(t *testing.T) {
	want := parse(t, sample).Rules()
	for form, text := range texttest.Forms(sample) {
		c, problems := Load(texttest.Tree(t, map[string]string{"file_contexts": text}))
		same := slices.EqualFunc(c.Rules(), want, func(a, b Rule) bool { return a.String() == b.String() && a.Line == b.Line })
		if problems != nil || !same {
			t.Errorf("%s: %v, %v", form, c.Rules(), problems)
		}
	}
}

func TestUnreachable(t *testing.T) {
	c := parse(t, "/a/b.* u:r:hidden\n/a/c+ u:r:partly\n/d/ u:r:slash\n/a/b(.+)? u:r:x\n/a/cc u:r:y\n")
	got := c.Unreachable()
	if len(got) != 2 || got[0].Rule.Line != 1 || len(got[0].HiddenBy) != 1 || got[0].HiddenBy[0].Line != 4 ||
		got[1].Rule.Line != 3 || len(got[1].HiddenBy) != 0 {
		t.Errorf("got %v", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample, "/dev/tty1")
	f.Add(`/(vendor|system/vendor)/lib(64)?/(?!x)[[:alpha:]\d]{1,3}\.so|b -- u:r:t`, "/vendor/lib64/a.so")
	f.Add(`/(?i)(?<n>a\b|\Q.\E)++(?<!b)\k<n>(?(1)[\h\x{41}-z]|(?1))\Z u:r:t`, "/A.a")
	f.Fuzz(func(t *testing.T, data, name string) {
		text, err := source.Decode("f", []byte(data))
		if err != nil || len(name) > 512 {
			return
		}
		c, problems := Parse(Source{"f", text})
		for _, p := range problems {
			if p.Line < 1 || p.Line > strings.Count(text, "\n") {
				t.Errorf("%v has no line", p)
			}
		}
		want := None
		if all := c.Matches(name, File); len(all) > 0 {
			want = all[0].Context
		}
		if got := (query{path: name, typ: File}).answer(c); got != want {
			t.Errorf("Lookup gives %s, and Matches %s", got, want)
		}
		checkBelow(t, c, name)
	})
}

func TestAPatternThatIsGivenUpIsAnError(t *testing.T) {
	c := parse(t, "/data(/.*)? u:object_r:open:s0\n/data/(a+)+(?<!x)b u:object_r:secret:s0\n/data/a+c u:object_r:later:s0\n")
	long := "/data/" + strings.Repeat("a", 40)
	for _, links := range [][]string{nil, {long}} {
		if context, err := c.FindBest(long[:len(long)-39*len(links)], links, File); context != "" || err == nil || !strings.Contains(err.Error(), "file_contexts:2: cannot label") {
			t.Errorf("got %q, %v", context, err)
		}
	}
	if context, ok := c.Lookup(long, File); ok {
		t.Errorf("a lower rule gave %s", context)
	}
	// libselinux does not get as far as that pattern.
	if context, err := c.Find(long+"c", File); context != "u:object_r:later:s0" || err != nil {
		t.Errorf("got %q, %v", context, err)
	}
}
