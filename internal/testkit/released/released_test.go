package released

import (
	"bytes"
	"compress/gzip"
	"crypto/ed25519"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/propertyservice/persist"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/internal/toolbox"
	"github.com/seinit/seinit/qemu"
)

// The compiler holds the fields that programs may have set.
var _ = qemu.Image{
	Board: "", Android: "", KeepInit: true, Overlays: []string{}, Remove: []string{}, Policy: "", Release: true,
	Kernel: "", Packages: "", Update: true, LibDir: "", CacheDir: "", Progress: io.Discard,
	Version: 1, ADBKeys: []string{}, AVBKey: "", AVBSigner: "", AB: true,
}

func sample(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestGuestCommands(t *testing.T) {
	for name := range strings.FieldsSeq(`applabel auditd chcon getenforce getprop getsebool groups id load_policy ls netcfg poweroff ps
		reboot restorecon runapp runcon services setenforce setprop setsebool start stop watchdogd watchprops whoami`) {
		_, err := os.Stat(filepath.Join("../../../cmd", name))
		if err != nil && !slices.ContainsFunc(toolbox.Commands(), func(c toolbox.Command) bool { return c.Name == name }) {
			t.Errorf("%s is neither in the toolbox nor a program of its own", name)
		}
	}
}

func TestPersistentProperties(t *testing.T) {
	dir := texttest.Dir(t, map[string]string{"persistent_properties": sample(t, "persistent_properties")})
	if err := os.Chmod(dir+"/persistent_properties", 0o600); err != nil {
		t.Fatal(err)
	}
	got, err := persist.New(dir, klog.New("init", io.Discard)).Load()
	want := map[string]string{
		"persist.debug.plain": "one", "persist.debug.spaced": "é two words", "persist.debug.empty": "",
		"persist.sys.boot.cause": "sys.powerctl was set", "persist.sys.boot.reason": "shutdown,shell",
	}
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestSignedBundle(t *testing.T) {
	key, err := bundle.ParsePublicKey(sample(t, "bundle.pub"))
	if err != nil {
		t.Fatal(err)
	}
	entries, _ := os.ReadDir("testdata/bundle")
	files := bundle.Memory{}
	for _, e := range entries {
		files[e.Name()] = []byte(sample(t, "bundle/"+e.Name()))
	}
	b, err := bundle.Read(files, bundle.Trust{Keys: []ed25519.PublicKey{key}})
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(files, b.Contents()); b.Version != 7 || diff != "" {
		t.Errorf("version %d\n%s", b.Version, diff)
	}
	if _, err := binpolicy.Parse(b.Files["sepolicy"]); err != nil {
		t.Error(err)
	}
}

func TestPackagesLock(t *testing.T) {
	text := sample(t, "packages.lock")
	lock, err := debian.ParseLock("packages.lock", text)
	if diff := cmp.Diff(text, lock.String()); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

// TestBoards opens each released board.toml, and holds today's board of that name to its layout.
func TestBoards(t *testing.T) {
	for _, name := range []string{"qemu-arm64", "qemu-arm", "udoo"} {
		then, err := board.Load("testdata/boards/" + name)
		if err != nil {
			t.Fatal(err)
		}
		now, err := board.Load(name)
		if err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(then.Partitions, now.Partitions) + cmp.Diff(then.Loaders, now.Loaders); diff != "" {
			t.Errorf("%s has another layout:\n%s", name, diff)
		}
	}
}

// TestPartitionTables reads the start of a released disk, and writes it again byte for byte.
func TestPartitionTables(t *testing.T) {
	const mib = 1 << 20
	for name, want := range map[string]struct{ disk, data int64 }{"qemu-arm64": {167 * mib, 38 * mib}, "udoo": {512 * mib, 448 * mib}} {
		packed, err := gzip.NewReader(strings.NewReader(sample(t, "boards/"+name+"/table.gz")))
		if err != nil {
			t.Fatal(err)
		}
		start, _ := io.ReadAll(packed)
		table, err := gpt.Read(bytes.NewReader(start))
		if err != nil {
			t.Fatal(err)
		}
		if data := table.Find("userdata"); data == nil || data.Offset != want.data {
			t.Errorf("%s: /data is %+v", name, data)
		}
		again := diskStart(make([]byte, len(start)))
		if err := table.Write(again, want.disk); err != nil || !bytes.Equal(again, start) {
			t.Errorf("%s: the table is written differently now: %v", name, err)
		}
	}
}

// diskStart keeps what is written to the start of a disk.
type diskStart []byte

func (d diskStart) WriteAt(p []byte, at int64) (int, error) {
	copy(d[min(at, int64(len(d))):], p)
	return len(p), nil
}
