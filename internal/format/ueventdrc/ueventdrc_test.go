package ueventdrc

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func init() { _ = flag.Set("rapid.seed", "1") }

const sample = `# every kind of line
/dev/a* 0660 system radio
/dev/x/*/y 0444 root root no_fnm_pathname
/sys/class/leds/* brightness 0664 system system
subsystem sound
    devname uevent_devpath
    dirname /dev/snd
driver uio_x
    devname sys_name
firmware_directories /a/ /b/
external_firmware_handler /devices/x* system radio "/bin/choose"
uevent_socket_rcvbuf_size 16M
modalias_handling enabled
parallel_restorecon enabled
parallel_restorecon_dir /sys/devices/platform
`

func load(root tree.Root, properties map[string]string) (*Config, source.Problems) {
	users, _ := ids.Load(root)
	return Load(root, users, func(name string) string { return properties[name] })
}

func TestEveryLineInEveryForm(t *testing.T) {
	at := func(line int) source.Pos { return source.Pos{Line: line} }
	want := &Config{
		Files: []string{mainFile},
		Dev: []Rule{
			{at(2), Pattern{"/dev/a*", false}, "", Access{0o660, 1000, 1001}},
			{at(3), Pattern{"/dev/x/*/y", true}, "", Access{0o444, 0, 0}},
		},
		Sys:              []Rule{{at(4), Pattern{"/sys/class/leds/*", false}, "brightness", Access{0o664, 1000, 1000}}},
		Subsystems:       map[string]Naming{"sound": {at(5), FromDevPath, "/dev/snd"}},
		Drivers:          map[string]Naming{"uio_x": {at(8), FromSysName, "/dev"}},
		FirmwareDirs:     []string{"/a/", "/b/"},
		FirmwareHandlers: []FirmwareHandler{{at(11), Pattern{"/devices/x*", true}, "/bin/choose", 1000, 1001}},
		SocketBuffer:     16 << 20, Modalias: true, ParallelRestorecon: true, ParallelDirs: []string{"/sys/devices/platform"},
	}
	for form, text := range texttest.Forms(sample) {
		got, problems := load(texttest.Tree(t, map[string]string{mainFile: text}), nil)
		if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(Config{}), cmpopts.IgnoreFields(source.Pos{}, "File")); diff != "" || problems != nil {
			t.Errorf("%s: %v\n%s", form, problems, diff)
		}
	}
}

func TestBadLines(t *testing.T) {
	for line, want := range map[string]string{
		"/dev/a 0660 root":                                      "MODE USER GROUP",
		"/dev/a 0680 root root":                                 "octal",
		"/dev/a 0660 nobody9 root":                              "nobody9",
		"/dev/a 0660 root root extra":                           "no_fnm_pathname",
		"/dev/a 0660 root root;":                                "';'",
		"/dev/a\u00a00660 root root":                            "no-break space",
		"import \u201c/a\u201d":                                 "curly quote",
		"/sys/a 0660 root root":                                 "ATTRIBUTE",
		"/proc/a 0660 root root":                                "neither a keyword",
		"dirname /dev/x":                                        "belongs in",
		"subsystem s\n dirname /dev/x":                          "already defined at f:1",
		"uevent_socket_rcvbuf_size 4G":                          "below 2G",
		"modalias_handling on":                                  "enabled or disabled",
		"/dev/" + strings.Repeat("a", 4096) + " 0600 root root": "limit of 4096",
	} {
		c, problems := Parse("f", "subsystem s\n/dev/1 0600 root root\n"+line+"\n/dev/2 0600 root root\n", new(ids.Table))
		if len(problems) != 1 || problems[0].Line != 3 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%.40q: got %v, want %q", line, problems, want)
		}
		if len(c.Dev) != 2 || c.Subsystems["s"].Dir != "/dev" {
			t.Errorf("%.40q spoils other lines: %+v", line, c)
		}
	}
}

func TestWildcards(t *testing.T) {
	for _, c := range []struct {
		pattern Pattern
		name    string
		want    bool
	}{
		{Pattern{"/dev/a*", false}, "/dev/a/b/c", true},
		{Pattern{"/dev/*/c", false}, "/dev/a/c", true},
		{Pattern{"/dev/*/c", false}, "/dev/a/b/c", false},
		{Pattern{"/dev/*/c", true}, "/dev/a/b/c", true},
		{Pattern{"/dev/*/b*", false}, "/dev/a/b/c", false},
		{Pattern{"/dev/tty?", false}, "/dev/tty1", false},
		{Pattern{"/dev/tty[0-9]*", false}, "/dev/tty1", false},
		{Pattern{"/dev/*[0-9]", false}, "/dev/tty1", true},
	} {
		if got := c.pattern.Match(c.name); got != c.want {
			t.Errorf("%v on %s: %v", c.pattern, c.name, got)
		}
	}
}

func TestLastDevRuleCounts(t *testing.T) {
	c, _ := Parse("f", "/dev/block/sda1 0600 system root\n/dev/block/by-name/* 0640 radio root\n", new(ids.Table))
	if got := c.NodeAccess([]string{"/dev/block/sda1", "/dev/block/by-name/modem"}); got != (Access{0o640, 1001, 0}) {
		t.Errorf("got %v", got)
	}
	if got := c.NodeAccess([]string{"/dev/other"}); got != (Access{0o600, 0, 0}) {
		t.Errorf("the default is %v", got)
	}
}

func TestSysRulesEqualALinearSearch(t *testing.T) {
	words := func(elems ...string) *rapid.Generator[[]string] {
		return rapid.SliceOfN(rapid.SampledFrom(elems), 1, 4)
	}
	rapid.Check(t, func(t *rapid.T) {
		var c Config
		for i := range 40 {
			text := "/sys/" + strings.Join(words("devices", "class/leds", "bus/leds/devices", "class", "a", "*", "a*", "[ab]").Draw(t, "rule"), "/")
			c.addSys(Rule{Pos: source.Pos{Line: i}, Pattern: Pattern{text, i%3 == 0}})
		}
		elems := words("a", "ab", "b").Draw(t, "device")
		devPath, base := "/devices/"+strings.Join(elems, "/"), elems[len(elems)-1]
		want := slices.DeleteFunc(slices.Clone(c.Sys), func(r Rule) bool {
			alias := r.Pattern.Match("/sys/class/leds/"+base) || r.Pattern.Match("/sys/bus/leds/devices/"+base)
			return !r.Pattern.Match("/sys"+devPath) && (!alias || !strings.Contains(r.Pattern.Text, "leds"))
		})
		if got := c.SysRules(devPath, "leds"); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestOrderOfFiles(t *testing.T) {
	root := texttest.Tree(t, map[string]string{
		mainFile:                "import /vendor/etc/ueventd.rc\nimport /odm/etc/ueventd.rc\nimport /${ro.hardware}.d",
		"vendor/etc/ueventd.rc": "import /system/etc/ueventd.rc\nimport /absent.rc",
		"x.d/2.rc":              "", "x.d/1.rc": "", "vendor/ueventd.rc": "", "ueventd.x.rc": "", oldMainFile: "",
	})
	imported := []string{mainFile, "/vendor/etc/ueventd.rc", "/x.d/1.rc", "/x.d/2.rc"}
	c, problems := load(root, map[string]string{"ro.hardware": "x"})
	if !slices.Equal(c.Files, append(imported, "/vendor/ueventd.rc", "/ueventd.x.rc")) || c.Legacy {
		t.Errorf("read %v", c.Files)
	}
	if len(problems) != 2 || !strings.Contains(problems[0].Message, "cycle") || problems[1].Line != 2 {
		t.Errorf("got %v", problems)
	}
	c, problems = load(root, map[string]string{"ro.hardware": "x", "ro.product.first_api_level": "33"})
	if !slices.Equal(c.Files, imported) || len(problems) != 4 {
		t.Errorf("read %v; %v", c.Files, problems)
	}
}

func TestNestingLimit(t *testing.T) {
	files := map[string]string{mainFile: "import /0"}
	for i := range 40 {
		files[fmt.Sprint(i)] = fmt.Sprint("import /", i+1)
	}
	if c, problems := load(texttest.Tree(t, files), nil); len(c.Files) != 33 || !strings.Contains(fmt.Sprint(problems), "limit of 32") {
		t.Errorf("read %d files; %v", len(c.Files), problems)
	}
}

func TestLegacy(t *testing.T) {
	c, problems := load(texttest.Tree(t, map[string]string{
		oldMainFile: "mtd@radio 0640 radio radio\nmtd@absent 0640 radio radio",
		"proc/mtd":  "dev: size erasesize name\nmtd3: 00a00000 00020000 \"radio\"\n",
	}), nil)
	if problems != nil || len(c.Dev) != 1 || c.Dev[0].Pattern.Text != "/dev/mtd/mtd3" || c.Subsystems["drm"].Dir != "/dev/dri" || c.FirmwareDirs == nil {
		t.Errorf("got %+v; %v", c, problems)
	}
}

func TestCorpus(t *testing.T) {
	for _, name := range []string{"android-4.4", "android-9", "android-11", "android-15", "udoo-android-6"} {
		c, problems := load(corpus.Root(t, name), map[string]string{"ro.hardware": "freescale"})
		if problems.Err() != nil || len(c.Dev) < 15 || len(c.Sys) < 3 {
			t.Errorf("%s: %d and %d rules; %v", name, len(c.Dev), len(c.Sys), problems)
		}
		if name != "udoo-android-6" && (c.Subsystems["input"].Dir != "/dev/input" || c.Legacy != (name == "android-4.4")) {
			t.Errorf("%s: legacy %v, %v", name, c.Legacy, c.Subsystems)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample, "/devices/a")
	f.Add("import /a\nmtd@x 0600 0 0\n/sys/*/[!a]\\* a 1 u0_a1 root\nuevent_socket_rcvbuf_size 0x1k", "/b/b*")
	f.Fuzz(func(t *testing.T, data, name string) {
		text, err := source.Decode("f", []byte(data))
		if err != nil {
			return
		}
		c, problems := Parse("f", text, new(ids.Table))
		for _, p := range problems {
			if p.Line < 1 || p.Line > strings.Count(text, "\n") {
				t.Errorf("%v has no line", p)
			}
		}
		if a := c.NodeAccess([]string{"/dev" + name}); a.Mode > 0o7777 || c.SocketBuffer < 0 {
			t.Errorf("mode %o, buffer %d", a.Mode, c.SocketBuffer)
		}
		c.SysRules(name, "leds")
	})
}
