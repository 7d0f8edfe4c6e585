package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/guesttest"
)

// odd ends every folder's name. Each character means something to a shell, to
// QEMU, to m4, to e2fsprogs or to a glob.
const odd = ", é 板 it's [a]?=$x:y"

// An installation is an unpacked tarball, with a user's folders.
type installation struct {
	t             *testing.T
	program, work string
	env           []string
}

func install(t *testing.T) *installation {
	t.Helper()
	guesttest.Seinit(t)
	module, top := corpus.ModuleDir(t), t.TempDir()
	dir := func(name string) string { return filepath.Join(top, name+odd) }
	shared, err := cache.Root("")
	if err != nil {
		t.Fatal(err)
	}
	// The cache has no builds, but borrows the packages that are fetched already.
	unpack := exec.Command("flock", module, "sh", "-ec", `
		make -s dist
		mkdir -p "$1" "$2" "$3" "$4" "$5/packages" "$5/apt-arm64"
		tar -C "$1" -xf out/dist/*.tar.gz
		ln -s "$5/packages" "$5/apt-arm64" "$4"`,
		"sh", dir("prefix"), dir("work"), dir("tmp"), filepath.Join(dir("cache"), filepath.Base(shared)), shared)
	unpack.Dir = module
	if out, err := unpack.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return &installation{
		t, filepath.Join(dir("prefix"), "bin", "seinit"), dir("work"),
		append(os.Environ(), "SEINIT_LIBDIR=", "SEINIT_CACHE="+dir("cache"), "TMPDIR="+dir("tmp")),
	}
}

func (i *installation) try(env []string, args ...string) (stdout, stderr string, err error) {
	var out, errOut strings.Builder
	cmd := exec.CommandContext(i.t.Context(), i.program, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = i.work, slices.Concat(i.env, env), &out, &errOut
	err = cmd.Run()
	return out.String(), errOut.String(), err
}

// expect runs seinit, which must succeed and print want, and returns its progress.
func (i *installation) expect(want string, args ...string) (stderr string) {
	i.t.Helper()
	out, said, err := i.try(nil, args...)
	if err != nil || out != want {
		i.t.Fatalf("seinit %q: got %q, %v; want %q\n%s", args, out, err, want, said)
	}
	return said
}

func (i *installation) write(name, text string) {
	i.t.Helper()
	name = filepath.Join(i.work, name)
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		i.t.Fatal(err)
	}
	if err := os.WriteFile(name, []byte(text), 0o644); err != nil {
		i.t.Fatal(err)
	}
}

// TestTarball uses a released seinit away from the checkout, among oddly named
// folders. `make test-install` adds another user and an empty cache.
func TestTarball(t *testing.T) {
	t.Parallel()
	i := install(t)
	const overlay, output, data = "overlay" + odd, "output" + odd, "data" + odd
	checkLinks(t, filepath.Join(i.program, "../../share/doc/seinit"))

	_, said, err := i.try([]string{"PATH=" + t.TempDir()}, "run")
	if err == nil || !strings.Contains(said, "apt-get install m4 checkpolicy secilc qemu-system-arm") {
		t.Errorf("with no host programs: %v, %s", err, said)
	}

	i.write(overlay+"/vendor/etc/note", "mine\n")
	i.write(overlay+"/sepolicy/note.te", "type note_file, file_type, vendor_file_type;\nallow shell note_file:file r_file_perms;\n")
	i.write(overlay+"/sepolicy/file_contexts", "/vendor/etc/note u:object_r:note_file:s0\n")
	i.expect(output+"/disk.img\n", "build", "--overlay", overlay, "-o", output)
	i.expect("/vendor/etc/note\tu:object_r:note_file:s0\n", "label", "file", "--root", output+"/root", "/vendor/etc/note")

	said = i.expect("Enforcing\nmine\n", "run", "--overlay", overlay, "--data", data, "--",
		"getenforce; tee /data/local/tmp/note </vendor/etc/note")
	if said != "" {
		t.Errorf("the image was built already, yet run said: %s", said)
	}
	kept, err := os.ReadFile(filepath.Join(i.work, data))
	if err != nil || !strings.Contains(string(kept), "mine\n\x00") {
		t.Errorf("the data file lacks what the guest wrote: %v", err)
	}
	if left, _ := os.ReadDir(i.work); len(left) != 3 {
		t.Errorf("the current folder has %v", left)
	}
}
