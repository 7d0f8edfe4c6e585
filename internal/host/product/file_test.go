package product

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

const gateway = `format = 1
name = "gateway"
version = 3
board = "udoo"
test_board = "mine"
debian = "trixie"
overlays = ["device"]
packages = ["nginx", "python3"]   # whole
modules = ["vfat"]
network = "eth0 dhcp"

[programs]
"/vendor/bin/sensord" = "./cmd/sensord"

[release]
avb_key = "../keys/boot.pem"
ab = true
`

func load(t *testing.T, text string) (*File, error) {
	return Load(texttest.Dir(t, map[string]string{FileName: text, "device/x": "", "more/x": "", "mine/board.toml": "format = 1\nextends = 'qemu-arm64'\n"}))
}

func TestFlagsOverrideTheFile(t *testing.T) {
	f, err := load(t, gateway)
	if err != nil {
		t.Fatal(err)
	}
	at := func(name string) string { return filepath.Join(f.Dir, name) }
	for name, c := range map[string]struct {
		flags, want Options
		tryingOut   bool
	}{
		"build":   {want: Options{Board: "udoo", Version: 3}},
		"run":     {want: Options{Board: at("mine"), Version: 3}, tryingOut: true},
		"release": {flags: Options{Release: true}, want: Options{Board: "udoo", Version: 3, Release: true, AB: true, AVBKey: at("../keys/boot.pem")}},
		"flags": {
			flags: Options{Board: "qemu-arm", Version: 4, Release: true, AVBKey: "k"}, tryingOut: true,
			want: Options{Board: "qemu-arm", Version: 4, Release: true, AB: true, AVBKey: "k"},
		},
	} {
		c.want.Product, c.want.Debian, c.want.Overlays = f, "trixie", []string{at("device")}
		if c.flags.Use(f, c.tryingOut); !reflect.DeepEqual(c.flags, c.want) {
			t.Errorf("%s: got %+v", name, c.flags)
		}
	}

	// A test script asks for --release after the file was read.
	opts := Options{Overlays: []string{at("device") + "/", at("more")}}
	opts.Use(f, true)
	opts.Release = true
	d, err := opts.Describe()
	if err != nil {
		t.Fatal(err)
	}
	for _, fact := range []string{"release", "verified", "ab", "packages", "module:vfat"} {
		if !slices.Contains(d.Facts, fact) {
			t.Errorf("%v lacks %s", d.Facts, fact)
		}
	}
	if own := d.Layers[len(d.Machine.Overlays):]; len(own) != 2 || own[1].Dir != at("more") || d.Machine.Network != "eth0 dhcp" || d.Lock != at(LockName) {
		t.Errorf("got %+v", d)
	}
}

func TestFaultsHaveTheirLine(t *testing.T) {
	for want, edit := range map[string][2]string{
		":1: want format = 1":                  {"format = 1", "format = 2\nlater = 1"},
		"toml: want format = 1":                {"format = 1", ""},
		":2: name is":                          {`"gateway"`, `"a b"`},
		":3: version: want":                    {"3", "0"},
		":3: version: incompatible types":      {"3", `"3"`},
		":4: no board \"udo\"":                 {"udoo", "udo"},
		":6: debian is":                        {"trixie", "13"},
		":7: unknown setting overlay":          {"overlays", "overlay"},
		":7: stat ":                            {`"device"`, `"devise"`},
		":7: curly quote":                      {`"device"`, "“device”"},
		":8: \"Nginx\" is not":                 {"nginx", "Nginx"},
		":10: network: ":                       {"dhcp", "dchp"},
		":13: want a path on the device":       {"/vendor/bin/", ""},
		":17: unknown setting release.version": {"ab = true", "version = 2"},
		":18: interval: ":                      {"ab = true", "[updates]\ninterval = '6'\nurl = 'http://a/b'"},
		":18: url: ":                           {"ab = true", "[updates]\nurl = 'a'"},
	} {
		if _, err := load(t, strings.Replace(gateway, edit[0], edit[1], 1)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAsUsersSaveIt(t *testing.T) {
	for form, text := range texttest.Forms(gateway) {
		f, err := load(t, text)
		if err != nil || f.Name != "gateway" || !f.Release.AB || f.Programs["/vendor/bin/sensord"] != "./cmd/sensord" {
			t.Errorf("%s: got %+v, %v", form, f, err)
		}
	}
}

func TestNew(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "My product, é")
	if err := New(dir); err != nil {
		t.Fatal(err)
	}
	if f, err := Load(dir); err != nil || f.Name != "My-product" {
		t.Errorf("got %+v, %v", f, err)
	}
	used := texttest.Dir(t, map[string]string{"go.mod": "module mine\n"})
	if err := New(used); err == nil || !strings.Contains(err.Error(), "go.mod exists") {
		t.Errorf("in a folder that is in use: %v", err)
	}
	if left, _ := filepath.Glob(used + "/*"); len(left) != 1 {
		t.Errorf("it wrote %q", left)
	}
}
