package kernel

import (
	"bytes"
	"compress/gzip"
	"debug/elf"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

func pack(format, text string) string {
	var out bytes.Buffer
	var w io.WriteCloser = gzip.NewWriter(&out)
	switch format {
	case "xz":
		w, _ = xz.NewWriter(&out)
	case "zst":
		w, _ = zstd.NewWriter(&out)
	}
	_, _ = io.WriteString(w, text)
	w.Close()
	return out.String()
}

// object returns an ELF file with nothing but a .modinfo section.
func object(fields ...string) string {
	names, info := "\x00.modinfo\x00", strings.Join(fields, "\x00")
	const data = 64 + 3*64
	out, _ := binary.Append(nil, binary.LittleEndian, struct {
		elf.Header64
		Sections [3]elf.Section64
	}{
		elf.Header64{Ident: [16]byte{0x7f, 'E', 'L', 'F', 2, 1, 1}, Version: 1, Shoff: 64, Shentsize: 64, Shnum: 3, Shstrndx: 1},
		[3]elf.Section64{{}, {Type: 3, Off: data, Size: uint64(len(names))}, {Name: 1, Type: 1, Off: data + uint64(len(names)), Size: uint64(len(info))}},
	})
	return string(out) + names + info
}

func open(t *testing.T, path string, files map[string]string) *Kernel {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "linux [6.1]")
	for name, text := range files {
		file := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	k, err := Open(filepath.Join(dir, path), "arm")
	if err != nil {
		t.Fatal(err)
	}
	return k
}

func goodConfig() string {
	text := "#\n# Linux/arm 6.12.3 Kernel Configuration\n"
	for _, n := range needs("arm") {
		text += "CONFIG_" + n.option + "=y\n"
	}
	return text
}

func TestCheckFindsTheConfigInEveryLayout(t *testing.T) {
	bad := strings.NewReplacer("CONFIG_SECURITY_SELINUX=y", "# CONFIG_SECURITY_SELINUX is not set", "UNIX=y", "UNIX=m", "EXT4_FS=y", "EXT4_FS=m").Replace(goodConfig())
	for config, want := range map[string]string{
		goodConfig(): "",
		bad:          "needs:\n  CONFIG_SECURITY_SELINUX=y, for SELinux itself\n  CONFIG_UNIX=y, for the property service's socket",
	} {
		embedded := "code IKCFG_ST" + pack("gz", config) + "IKCFG_ED code"
		for layout, k := range map[string]*Kernel{
			"package":       open(t, "", map[string]string{"boot/vmlinuz-6.1": "", "boot/config-6.1": config}),
			"installed":     open(t, "boot/vmlinuz-6.1", map[string]string{"boot/vmlinuz-6.1": "", "boot/config-6.1": config, "boot/config-6.2": ""}),
			"newer package": open(t, "", map[string]string{"usr/lib/modules/7.3/vmlinuz": "", "usr/lib/modules/7.3/config": config}),
			"among modules": open(t, "usr/lib/modules/7.3/vmlinuz", map[string]string{"usr/lib/modules/7.3/vmlinuz": "", "usr/lib/modules/7.3/config": config}),
			"build tree":    open(t, "", map[string]string{"arch/arm/boot/zImage": "", ".config": config}),
			"in a tree":     open(t, "arch/arm/boot/zImage", map[string]string{"arch/arm/boot/zImage": "", ".config": config}),
			"embedded":      open(t, "Image", map[string]string{"Image": embedded}),
			"xz":            open(t, "zImage", map[string]string{"zImage": "stub" + xzMagic + "stub" + pack("xz", embedded) + "tail"}),
			"gzip":          open(t, "zImage", map[string]string{"zImage": "stub" + pack("gz", embedded) + "tail"}),
		} {
			if err := k.Check("arm"); (err == nil) != (want == "") || err != nil && !strings.HasSuffix(err.Error(), want) {
				t.Errorf("%s: got %v, want %q", layout, err, want)
			}
			if k.Version() != [2]int{6, 12} {
				t.Errorf("%s: got version %v", layout, k.Version())
			}
		}
	}
	if err := open(t, "Image", map[string]string{"Image": "code"}).Check("arm"); err == nil || !strings.Contains(err.Error(), "CONFIG_IKCONFIG") {
		t.Errorf("with no config: got %v", err)
	}
}

func TestModules(t *testing.T) {
	k := open(t, "", map[string]string{
		"zImage":                 "",
		"modules.builtin":        "kernel/drivers/mmc-block.ko\n",
		"fs/ext4.ko.xz":          pack("xz", object("depends=jbd2,crc16", "softdep=pre: crc32c post: unused")),
		"fs/jbd2.ko.zst":         pack("zst", object("depends=crc16")),
		"lib/crc16.ko.gz":        pack("gz", object("depends=")),
		"crypto/crc32c-plain.ko": object("alias=crc32c"),
		"unused.ko":              object("depends=gone"),
	})
	if missing, certain := k.Lacks([]string{"mmc_block", "crc32c_generic", "ext4", "btrfs"}); !certain || strings.Join(missing, ",") != "btrfs" {
		t.Errorf("lacks %v, %v", missing, certain)
	}
	files, err := k.Modules([]string{"mmc_block", "crc32c_plain", "ext4"}, true)
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"modules.load":    "crc32c-plain.ko\next4.ko\n",
		"modules.dep":     "crc16.ko:\ncrc32c-plain.ko:\next4.ko: jbd2.ko crc16.ko\njbd2.ko: crc16.ko\n",
		"modules.softdep": "softdep ext4 pre: crc32c_plain\n",
		"modules.alias":   "alias crc32c crc32c_plain\n",
		"jbd2.ko":         object("depends=crc16"),
		"unused.ko":       "",
	} {
		if diff := cmp.Diff(want, string(files[name])); diff != "" {
			t.Error(name, diff)
		}
	}
	if _, err := k.Modules([]string{"unused"}, false); err == nil || !strings.Contains(err.Error(), "needs the module gone") {
		t.Errorf("got %v", err)
	}
}
