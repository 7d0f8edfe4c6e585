package debian

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/host/hosttool"
)

// An archive is an apt repository in a folder.
type archive struct {
	t       *testing.T
	dir     string
	index   string
	opts    Options
	fetches int
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, name, text string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(name), 0o755))
	must(t, os.WriteFile(name, []byte(text), 0o644))
}

func newArchive(t *testing.T) *archive {
	t.Parallel()
	if _, err := hosttool.Find("apt-get"); err != nil {
		t.Skip(err)
	}
	a := &archive{t: t, dir: t.TempDir()}
	a.opts = Options{
		Dir: filepath.Join(t.TempDir(), "cache, é [1]"), Arch: "arm64", Sources: filepath.Join(t.TempDir(), "sources.list"),
		Progress: func(string, ...any) { a.fetches++ },
	}
	put(t, a.opts.Sources, "deb [trusted=yes] copy:"+a.dir+" ./\n")
	a.publish("libfoo1", "1", "", "usr/lib/aarch64-linux-gnu/libfoo.so.1")
	a.publish("tool", "1", "Depends: libfoo1 (>= 1), perl | awk\n", "usr/bin/tool")
	return a
}

// publish adds a package whose one file holds its version.
func (a *archive) publish(name, version, more, file string) {
	tree := a.t.TempDir()
	control := fmt.Sprintf("Package: %s\nVersion: %s\nArchitecture: arm64\nMaintainer: test\nDescription: test\n%s", name, version, more)
	put(a.t, filepath.Join(tree, "DEBIAN/control"), control)
	put(a.t, filepath.Join(tree, file), version)
	deb := name + "_" + version + ".deb"
	_, err := hosttool.Run(a.t.Context(), "dpkg-deb", "-Znone", "--build", tree, filepath.Join(a.dir, deb))
	must(a.t, err)
	data, err := os.ReadFile(filepath.Join(a.dir, deb))
	must(a.t, err)
	a.index += fmt.Sprintf("%sFilename: ./%s\nSize: %d\nSHA256: %x\n\n", control, deb, len(data), sha256.Sum256(data))
	put(a.t, filepath.Join(a.dir, "Packages"), a.index)
	// With a Release file, apt goes by the index's hash and not its time.
	put(a.t, filepath.Join(a.dir, "Release"), fmt.Sprintf(
		"Date: Thu, 01 Jan 2009 00:00:00 UTC\nSHA256:\n %x %d Packages\n", sha256.Sum256([]byte(a.index)), len(a.index)))
}

func (a *archive) want(opts Options, version string) *Set {
	a.t.Helper()
	set, err := Fetch(a.t.Context(), opts, []string{"tool"})
	must(a.t, err)
	file, err := set.Find("tool", "bin/tool")
	must(a.t, err)
	if data, _ := os.ReadFile(file); string(data) != version {
		a.t.Errorf("got version %q, want %q", data, version)
	}
	return set
}

func (a *archive) wantError(opts Options, name, want string) {
	a.t.Helper()
	if _, err := Fetch(a.t.Context(), opts, []string{name}); err == nil || !strings.Contains(err.Error(), want) {
		a.t.Errorf("got %v, want %q", err, want)
	}
}

func TestSecondFetchNeedsNoArchive(t *testing.T) {
	a := newArchive(t)
	if _, ok := a.want(a.opts, "1").Library("libfoo.so.1"); !ok {
		t.Error("the library was not fetched")
	}
	must(t, os.RemoveAll(a.dir))
	a.fetches = 0
	if a.want(a.opts, "1"); a.fetches != 0 {
		t.Errorf("fetched %d times", a.fetches)
	}
	a.wantError(a.opts, "other", "no package")
	a.want(a.opts, "1")
}

func TestUpdateAndPin(t *testing.T) {
	a := newArchive(t)
	first := a.want(a.opts, "1")
	a.publish("tool", "2", "", "bin/tool")
	a.want(a.opts, "1")
	update := a.opts
	update.Update = true
	a.want(update, "2")
	a.want(a.opts, "2")

	pinned := a.opts
	pinned.Dir, pinned.Pinned = t.TempDir(), filepath.Join(t.TempDir(), "packages.lock")
	put(t, pinned.Pinned, first.String())
	a.want(pinned, "1")
	a.wantError(pinned, "other", "does not pin other")
	put(t, pinned.Pinned, strings.Replace(first.String(), first.Packages["tool"].SHA256, strings.Repeat("0", 64), 1))
	a.wantError(pinned, "tool", "not the recorded 0000")
}

func TestBrokenDownloadIsNotKept(t *testing.T) {
	a := newArchive(t)
	deb := filepath.Join(a.dir, "tool_1.deb")
	whole, err := os.ReadFile(deb)
	must(t, err)
	put(t, deb, string(whole[:len(whole)/2]))
	a.wantError(a.opts, "tool", "fetch tool 1")
	put(t, deb, string(whole))
	a.want(a.opts, "1")
}

func TestSourcesHaveTheSecurityUpdates(t *testing.T) {
	for _, name := range []string{"Debian.info", "debian.info"} {
		list, err := sourcesOf("trixie", fstest.MapFS{name: {Data: []byte("Suite: {series}\nBaseURI: https://example.invalid/debian/\n")}})
		must(t, err)
		for _, want := range []string{"/debian trixie main", "/debian trixie-updates main", "/debian-security trixie-security main"} {
			if !strings.Contains(list, "keyring.gpg] http://example.invalid"+want) {
				t.Errorf("%s: %q lacks %q", name, list, want)
			}
		}
	}
	if _, err := sourcesOf("trixie", fstest.MapFS{}); err == nil || !strings.Contains(err.Error(), "python-apt-common") {
		t.Errorf("got %v", err)
	}
}

func TestNothingIsChosenFromSomeOfTheLists(t *testing.T) {
	a := apt{release: "trixie", partial: true, updateLog: "E: trixie-security"}
	if _, err := a.show(t.Context(), []string{"libc6"}); err == nil || !strings.Contains(err.Error(), "cannot fetch all the package lists") {
		t.Errorf("got %v", err)
	}
}

func TestReleaseMustAgree(t *testing.T) {
	a := newArchive(t)
	a.publish("libc6", "2.36-9+deb12u1", "", "usr/lib/libc.so.6")
	a.publish("tool", "2", "Depends: libc6\n", "usr/bin/tool")
	lock := a.want(a.opts, "2").Lock
	if got := lock.Release(); got != "bookworm" {
		t.Errorf("the release is %q", got)
	}
	pinned := a.opts
	pinned.Pinned = filepath.Join(t.TempDir(), "packages.lock")
	put(t, pinned.Pinned, lock.String())
	for origin, opts := range map[string]Options{"sources.list": a.opts, "packages.lock": pinned} {
		a.want(opts, "2")
		opts.Release = "bookworm"
		a.want(opts, "2")
		opts.Release = "trixie"
		a.wantError(opts, "tool", origin+" gives the packages of another release")
		opts.Release = "13"
		a.wantError(opts, "tool", "want one of trixie, bookworm")
	}
}

func TestSplitKernel(t *testing.T) {
	a := newArchive(t)
	const base = "Depends: kmod, linux-base-7.3-arm64 (= 1)\n"
	a.publish("linux-image-arm64", "1", "Depends: linux-image-7.3-arm64\n", "meta")
	a.publish("linux-image-7.3-arm64", "1", "Pre-Depends: linux-base\nDepends: linux-base-7.3-arm64, linux-binary-7.3-arm64, linux-modules-7.3-arm64\n", "empty")
	a.publish("linux-image-6.1-arm64", "1", "Depends: kmod, linux-base\n", "whole")
	a.publish("linux-base-7.3-arm64", "1", "", "config")
	a.publish("linux-binary-7.3-arm64", "1", base, "vmlinuz")
	a.publish("linux-modules-7.3-arm64", "0", base, "old.ko")
	deb := func(name string) string { return filepath.Join(a.dir, "linux-"+name+"-arm64_1.deb") }
	if _, err := KernelDebs(t.Context(), deb("binary-7.3")); err == nil || !strings.Contains(err.Error(), "put version 1 of linux-modules-7.3-arm64 in") {
		t.Errorf("got %v", err)
	}
	a.publish("linux-modules-7.3-arm64", "1", base, "ext4.ko")
	parts := []string{deb("binary-7.3"), deb("base-7.3"), deb("modules-7.3")}
	for name, want := range map[string][]string{"image-7.3": parts, "binary-7.3": parts, "modules-7.3": parts, "image-6.1": {deb("image-6.1")}} {
		if got, err := KernelDebs(t.Context(), deb(name)); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for _, name := range []string{"linux-image-arm64", "linux-binary-7.3-arm64"} {
		set, err := Fetch(t.Context(), a.opts, []string{name})
		must(t, err)
		for _, file := range []string{"vmlinuz", "config", "ext4.ko"} {
			_, err := set.Find(name, file)
			must(t, err)
		}
	}
}

func TestLockErrors(t *testing.T) {
	head, hash := lockHeader+" arm64\n", strings.Repeat("a", 64)
	for text, want := range map[string]string{
		"":                             "f: no line",
		"seinit-packages 2 arm64":      "f:1: want",
		head + "mksh 1":                "f:2: want PACKAGE",
		head + "../x 1 " + hash:        `f:2: "../x" is not the name`,
		head + "mksh 1 abc":            `f:2: "abc" is not a SHA-256`,
		head + "mksh\u00a01 2 " + hash: "f:2: no-break space",
	} {
		if _, err := ParseLock("f", text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestLockRoundTrip(t *testing.T) {
	name := rapid.StringMatching(`[a-z][a-z0-9+.-]{1,8}`)
	rapid.Check(t, func(t *rapid.T) {
		want := newLock("armhf")
		for _, n := range rapid.SliceOf(name).Draw(t, "names") {
			version := rapid.StringMatching(`[0-9][a-z0-9.+~:-]{0,8}`).Draw(t, "version")
			want.Packages[n] = Package{n, version, strings.Repeat("f", 64), rapid.SliceOf(name).Draw(t, "needs")}
		}
		got, err := ParseLock("f", want.String())
		if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); err != nil || diff != "" {
			t.Fatal(err, diff)
		}
	})
}

func FuzzParseLock(f *testing.F) {
	f.Add(lockHeader + " arm64\n# note\nmksh 1:2-3 " + strings.Repeat("a", 64) + " libc6\n")
	f.Fuzz(func(t *testing.T, text string) {
		l, err := ParseLock("f", text)
		if err != nil {
			return
		}
		if again, err := ParseLock("f", l.String()); err != nil || again.String() != l.String() {
			t.Errorf("%q became %q, %v", l, again, err)
		}
	})
}

func TestWholePackagesAndAProductsLock(t *testing.T) {
	a := newArchive(t)
	a.publish("server", "1", "Depends: server-data, missing | libfoo1, debconf (>= 1) | debconf-2.0\nRecommends: tool\n", "usr/bin/server")
	a.publish("server-data", "1", "", "usr/share/server")
	a.publish("debconf", "1", "Depends: perl\n", "usr/bin/debconf")
	opts := a.opts
	opts.Lock, opts.Whole = filepath.Join(t.TempDir(), "seinit.lock"), []string{"server"}
	set := a.want(opts, "1")
	if _, err := os.Stat(set.Dir("server") + "/DEBIAN/control"); err != nil || !cmp.Equal(set.Whole, []string{"libfoo1", "server", "server-data"}) {
		t.Errorf("got %q, %v", set.Whole, err)
	}

	// Another host keeps the versions, and so does a build's own lock.
	a.publish("tool", "2", "", "usr/bin/tool")
	a.publish("server", "2", "", "usr/bin/server")
	opts.Dir = t.TempDir()
	pinned := opts
	pinned.Pinned = filepath.Join(t.TempDir(), "packages.lock")
	put(t, pinned.Pinned, set.String())
	for _, o := range []Options{opts, pinned} {
		if again := a.want(o, "1"); again.String() != set.String() {
			t.Errorf("got %s", again)
		}
	}
	pinned.Whole = nil
	a.wantError(pinned, "tool", "whole packages")

	other := Lock{Arch: "armhf", Packages: set.Packages}.String()
	put(t, opts.Lock, other+set.String())
	opts.Update = true
	updated := a.want(opts, "2")
	if text, _ := os.ReadFile(opts.Lock); string(text) != updated.String()+"\n"+other || !cmp.Equal(updated.Whole, []string{"server"}) {
		t.Errorf("after an update: %s", text)
	}
	opts.Whole = []string{"debconf"}
	a.wantError(opts, "tool", "apt cannot install debconf")
}
