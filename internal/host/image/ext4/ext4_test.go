package ext4

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

const uuid = "11111111-2222-4333-8444-555555555555"

func add(t *testing.T, tree fstree.Tree, name string, n *fstree.Node) {
	t.Helper()
	if _, err := tree.Add(name, n); err != nil {
		t.Fatal(err)
	}
}

func TestWrite(t *testing.T) {
	tree := fstree.New()
	odd := []string{`a "b", é`, "<2>", "-f", "#x", "a\tb", `a\b`, strings.Repeat("n", 255)}
	for _, name := range odd {
		add(t, tree, "/"+name+"/"+name, fstree.File(0o644, []byte(name)))
	}
	for i := range 500 {
		add(t, tree, fmt.Sprint("/many/a-rather-long-name-", i), fstree.Symlink(strings.Repeat("../", i%40)+"x"))
	}
	ping := fstree.File(0o4750, bytes.Repeat([]byte("x"), 3<<20))
	ping.UID, ping.GID, ping.Label, ping.Capabilities = 1010123, 2000, "u:object_r:ping_exec:s0", 1<<13|1<<33
	add(t, tree, "/bin/ping", ping)
	tree["/"].Label = "u:object_r:" + strings.Repeat("long_", 40) + ":s0"

	for _, opts := range []Options{{Name: "system", UUID: uuid}, {Name: "data", UUID: uuid, Writable: true}} {
		var images [2][]byte
		var file string
		for i := range images {
			file = filepath.Join(t.TempDir(), "image")
			if err := Write(t.Context(), file, tree, opts); err != nil {
				t.Fatal(err)
			}
			images[i], _ = os.ReadFile(file)
		}
		if !bytes.Equal(images[0], images[1]) {
			t.Error("two images of one tree differ")
		}
		if out, err := hosttool.Run(t.Context(), "e2fsck", "-fn", file); err != nil {
			t.Error(out, err)
		}
		for command, want := range map[string]string{
			"stat /bin/ping": `(?s)Mode:  04750.*User: 1010123 +Group: +2000.*"u:object_r:ping_exec:s0\\000".*` +
				`security.capability \(20\) = 01 00 00 02 00 20 00 00 00 00 00 00 02 00`,
			"ea_get / security.selinux": tree["/"].Label,
		} {
			if out, _ := hosttool.Run(t.Context(), "debugfs", "-R", command, file); !regexp.MustCompile(want).MatchString(out) {
				t.Errorf("%s: want %s in\n%s", command, want, out)
			}
		}
		for _, name := range odd {
			if out, _ := hosttool.Run(t.Context(), "debugfs", "-R", "cat "+quote("/"+name+"/"+name), file); out != name {
				t.Errorf("file %q holds %q", name, out)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, n := range map[string]struct {
		name string
		size int
	}{"the files need 3 MiB, but the partition has 1": {"/big", 2 << 20}, "line break": {"/a\nrm b", 1}} {
		tree := fstree.New()
		add(t, tree, n.name, fstree.File(0o644, make([]byte, n.size)))
		err := Write(t.Context(), filepath.Join(t.TempDir(), "image"), tree, Options{UUID: uuid, Size: mib})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
