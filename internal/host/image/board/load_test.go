package board

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/host/tomlfile"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/rootfs"
)

const child = "format = 1\nextends = \"udoo\"\n"

func write(t *testing.T, text string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "my board, é")
	if err := os.MkdirAll(filepath.Join(dir, "overlay"), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, fileName), []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestBuiltIn(t *testing.T) {
	got := map[string]string{}
	for _, name := range Names() {
		b, err := Load(name)
		if err != nil {
			t.Fatal(err)
		}
		got[b.Name] = b.DebianArch() + " " + b.Emulator()
	}
	want := map[string]string{
		"qemu-arm64": "arm64 qemu-system-aarch64", "qemu-arm": "armhf qemu-system-arm", "udoo": "armhf qemu-system-arm",
		"rpi": "arm64 qemu-system-aarch64", "bananapi-m2u": "armhf qemu-system-arm",
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestAdd(t *testing.T) {
	parent := write(t, child+"append = 'a'\nadd.extras = ['tzdata']\nkernel.vendor_modules = ['one']")
	b, err := Load(write(t, "format = 1\nextends = '"+parent+`'
[add]
append = "b"
extras = ["iptables"]
partitions = [{ name = "logs", mount = "/mnt/logs", size_mib = 8, writable = true }]
kernel.vendor_modules = ["two"]
`))
	if err != nil {
		t.Fatal(err)
	}
	got := slices.Concat([]string{b.Append}, b.Extras, b.Kernel.VendorModules)
	for _, p := range b.Partitions {
		got = append(got, p.Name)
	}
	if diff := cmp.Diff([]string{"a b", "tzdata", "iptables", "one", "two", "boot", "system", "vendor", "logs", "userdata"}, got); diff != "" {
		t.Error(diff)
	}
}

func TestExtends(t *testing.T) {
	dir := write(t, child+`
partitions = [{ name = "root", mount = "/" }]
loaders = [{ path = "spl.bin", offset = 8192 }]
kernel.path = "linux"
`)
	b, err := Load(dir)
	if err != nil {
		t.Fatal(err)
	}
	// Nothing of the UDOO's first partition or loader may show through.
	if diff := cmp.Diff([]Partition{{Name: "root", Mount: "/"}}, b.Partitions); diff != "" {
		t.Error(diff)
	}
	if diff := cmp.Diff([]Loader{{File{Path: filepath.Join(dir, "spl.bin")}, 8192}}, b.Loaders); diff != "" {
		t.Error(diff)
	}
	if b.Name != "my board, é" || b.Console != "ttymxc1" || b.Kernel.Path != filepath.Join(dir, "linux") || len(b.Overlays) != 1 {
		t.Errorf("got %+v", b)
	}
}

func TestErrors(t *testing.T) {
	for text, want := range map[string]string{
		"arch = \"arm\"":                      "board.toml: want format = 1",
		"format = 2":                          "board.toml:1: want format = 1",
		"format = 1\nextends = \".\"":         "board.toml:2: boards extend each other in a circle",
		"format = 1\nextends = \"pi\"":        `board.toml:2: no board "pi"`,
		child + "consle = \"ttyS0\"":          "board.toml:3: unknown setting consle",
		child + "console = \"/dev/ttyS0\"":    "board.toml:3: console is",
		child + "arch = \"x86\"":              `board.toml:3: arch is "x86"`,
		child + "arch = arm":                  "board.toml:3: ",
		child + "baud = \"fast\"":             "board.toml:3: baud",
		child + "arch = “arm”":                "board.toml:3: curly quote",
		child + "arch\u00a0= \"arm\"":         "board.toml:3: no-break space",
		child + "partitions = []":             `board.toml:3: no partition has mount = "/"`,
		child + `partitions = [{name = "a"}]`: "board.toml:3: partition a is blank",
		child + strings.Repeat("#\n", 40000):  "limit of 64 KiB",

		child + `loaders = [{path = "a", offset = 512}]`: "board.toml:3: a loader's offset",
		child + "a = " + strings.Repeat("[", 60000):      "board.toml:3: ",
	} {
		if _, err := Load(write(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %.200v, want %q", text, err, want)
		}
	}
}

func TestSpellingDoesNotMatter(t *testing.T) {
	data, _ := rootfs.FS.ReadFile("boards/udoo/board.toml")
	var want Board
	if _, err := tomlfile.Decode(tomlfile.File{Text: string(data)}, &want); err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, func(t *rapid.T) {
		end := rapid.SampledFrom([]string{"\n", "\r\n", " \t\n", " # caf\xe9 板\n"}).Draw(t, "end")
		text := rapid.SampledFrom([]string{"", "\ufeff"}).Draw(t, "mark") + strings.ReplaceAll(string(data), "\n", end)
		raw := []byte(strings.TrimRight(text, "\r\n"))
		if rapid.Bool().Draw(t, "utf16") {
			raw = nil
			for _, unit := range utf16.Encode([]rune("\ufeff" + strings.TrimPrefix(text, "\ufeff"))) {
				raw = append(raw, byte(unit), byte(unit>>8))
			}
		}
		text, err := source.Decode("", raw)
		var got Board
		if err == nil {
			_, err = tomlfile.Decode(tomlfile.File{Text: text}, &got)
		}
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Fatal(err, diff)
		}
	})
}

func FuzzBoard(f *testing.F) {
	for _, name := range Names() {
		data, _ := rootfs.FS.ReadFile("boards/" + name + "/board.toml")
		f.Add(string(data))
	}
	f.Fuzz(func(t *testing.T, text string) {
		l := loader{board: &Board{Baud: 1}, files: []tomlfile.File{{Name: fileName, Text: text}}}
		_, err := tomlfile.Decode(l.files[0], l.board)
		if err == nil {
			err = l.validate()
		}
		if err != nil && !strings.HasPrefix(err.Error(), fileName) {
			t.Errorf("error names no file: %v", err)
		}
	})
}
