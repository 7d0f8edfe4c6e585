package image

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// folder makes a tree. A text that starts with "-> " makes a symlink.
func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "a folder, é?")
	for name, text := range files {
		file := filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(file), 0o755))
		if target, ok := strings.CutPrefix(text, "-> "); ok {
			must(t, os.Symlink(target, file))
		} else {
			must(t, os.WriteFile(file, []byte(text), 0o600))
		}
	}
	return dir
}

// options has an empty cache of builds, the user's Debian packages, and
// placeholders for the guest programs: nothing here is booted.
func options(t *testing.T, board string, overlays ...string) Options {
	t.Helper()
	shared, err := cache.Root("")
	must(t, err)
	links, programs := map[string]string{}, map[string]string{}
	for _, dir := range []string{"packages", "apt-arm64-" + debian.Default, "apt-armhf-" + debian.Default} {
		must(t, os.MkdirAll(filepath.Join(shared, dir), 0o755))
		links[filepath.Join(filepath.Base(shared), dir)] = "-> " + filepath.Join(shared, dir)
	}
	for _, name := range []string{"init", "auditd", "toolbox", "logd", "secmark", "sntpd", "ota"} {
		programs["arm64/"+name], programs["arm/"+name] = name, name
	}
	return Options{Board: board, Overlays: overlays, CacheDir: folder(t, links), LibDir: folder(t, programs)}
}

func build(t *testing.T, opts Options) (img *Image, progress string) {
	t.Helper()
	var log strings.Builder
	opts.Progress = &log
	img, err := Build(t.Context(), opts)
	must(t, err)
	return img, log.String()
}

// inspect checks a partition, and matches the output of debugfs commands on it.
func inspect(t *testing.T, img *Image, partition string, commands map[string]string) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "image")
	must(t, img.ExtractPartition(partition, file))
	if out, err := hosttool.Run(t.Context(), "e2fsck", "-fn", file); err != nil {
		t.Error(out, err)
	}
	for command, want := range commands {
		if out, _ := hosttool.Run(t.Context(), "debugfs", "-R", command, file); !regexp.MustCompile("(?s)" + want).MatchString(out) {
			t.Errorf("%s: %s: want %s in\n%s", partition, command, want, out)
		}
	}
}

func sampleOverlay() map[string]string {
	return map[string]string{
		"vendor/bin/hello":       "#!/system/bin/sh\n",
		"vendor/bin/hi":          "-> hello",
		"etc/motd":               "through a symlink",
		"data/misc/seed":         "seed",
		"ramdisk/first-stage":    "early",
		"vendor/etc/fstab.qemu":  "# mine\n",
		"system/build.prop":      "\ufeffro.debuggable=1\r\nro.mine=1",
		"fs_config":              "# owners\r\n/data/misc/seed system log 0640 # why\r\n",
		"sepolicy/hello.te":      "type hello_exec, exec_type, vendor_file_type, file_type;\n",
		"sepolicy/file_contexts": "/vendor/bin/hello u:object_r:hello_exec:s0\n",
	}
}

func TestOverlayAndCache(t *testing.T) {
	opts := options(t, "", folder(t, sampleOverlay()))
	opts.Release, opts.Remove = true, []string{"/bin/secilc"}
	img, _ := build(t, opts)
	inspect(t, img, "system", map[string]string{
		"cat /system/etc/motd":    "^through a symlink$",
		"cat /system/build.prop":  "ro.mine=1\n.*ro.debuggable=0\n$",
		"stat /system/bin/init":   "Mode:  0755.*:init_exec:",
		"stat /system/bin/cat":    `"busybox"`,
		"stat /system/bin/secilc": "^$",
		"ls /system/lib":          "ld-linux-aarch64.so.1.*libext2fs",
		"stat /sepolicy":          "^$",
	})
	inspect(t, img, "vendor", map[string]string{"stat /bin/hello": "Mode:  0755.*User: +0 +Group: +2000.*:hello_exec:", "stat /bin/hi": `"hello"`})
	inspect(t, img, gpt.DataPartition, map[string]string{"stat /misc/seed": "Mode:  0640.*User: +1000 +Group: +1007", "stats": "has_journal"})
	ramdisk, _ := os.ReadFile(img.Ramdisk)
	for _, want := range []string{"# mine\n", "first-stage", "lib/modules/jbd2.ko", "ro.debuggable=0"} {
		if !bytes.Contains(ramdisk, []byte(want)) {
			t.Errorf("the ramdisk lacks %q", want)
		}
	}

	// From a copy of the overlay. Every use of the network is reported as progress.
	opts.Overlays = []string{folder(t, sampleOverlay())}
	if again, progress := build(t, opts); again.Disk != img.Disk || progress != "" {
		t.Errorf("built again: %s", progress)
	}
	must(t, os.WriteFile(filepath.Join(opts.Overlays[0], "etc/motd"), []byte("new"), 0o644))
	if changed, progress := build(t, opts); changed.Disk == img.Disk || strings.Contains(progress, "policy") {
		t.Errorf("after a change to a file: %s, %q", changed.Disk, progress)
	}
	must(t, os.WriteFile(filepath.Join(opts.Overlays[0], "sepolicy/hello.te"), []byte("\noops"), 0o644))
	if _, err := Build(t.Context(), opts); err == nil || !strings.Contains(err.Error(), "hello.te:2") {
		t.Errorf("after a change to the policy: %v", err)
	}
}

func digest(t *testing.T, dir string) string {
	t.Helper()
	tree := fstree.New()
	must(t, filepath.WalkDir(dir, func(path string, _ os.DirEntry, err error) error {
		name := cmp.Or(strings.TrimPrefix(path[len(dir):], "/"), ".")
		n, readErr := fstree.Read(os.DirFS(dir), dir, name)
		tree["/"+name] = n
		return errors.Join(err, readErr)
	}))
	sum, err := tree.Digest()
	must(t, err)
	return sum
}

func TestTwoBuildsAreIdentical(t *testing.T) {
	var sums [2]string
	var pins string
	for i, umask := range []int{0o022, 0o077} {
		opts, out := options(t, "udoo", folder(t, sampleOverlay())), t.TempDir()
		opts.Packages = pins
		t.Setenv("TZ", []string{"UTC", "Asia/Tokyo"}[i])
		old := syscall.Umask(umask)
		img, _ := build(t, opts)
		syscall.Umask(old)
		must(t, img.Export(out))
		sums[i], pins = digest(t, out), filepath.Join(out, lockFile)
	}
	if sums[0] != sums[1] {
		t.Error("the two builds differ")
	}
}

func TestUDOOCard(t *testing.T) {
	img, _ := build(t, options(t, "udoo"))
	disk, err := os.Open(img.Disk)
	must(t, err)
	defer disk.Close()
	for what, c := range map[string]struct {
		at   int64
		want string
	}{
		"the SPL's vector table": {1024, "\xd1\x00\x20\x40"},
		"U-Boot's header":        {0x8a * 512, "\x27\x05\x19\x56"},
		"a blank environment":    {0xc0000, strings.Repeat("\x00", 0x2000)},
	} {
		got := make([]byte, len(c.want))
		if _, err := disk.ReadAt(got, c.at); err != nil || string(got) != c.want {
			t.Errorf("%s is not at %#x", what, c.at)
		}
	}
	table, err := gpt.Read(disk)
	must(t, err)
	if table.Entries < 0xc2000 || !table.Find("boot").Bootable {
		t.Errorf("got %+v", table)
	}
	inspect(t, img, "boot", map[string]string{
		"ls /":                        "ramdisk.img.*vmlinuz",
		"ls /dtbs":                    "imx6dl-udoo.dtb.*imx6q-udoo.dtb",
		"cat /extlinux/extlinux.conf": "fdtdir /dtbs/.*console=ttymxc1,115200 .*boot_part_uuid=" + table.Find("system").GUID.String(),
	})

	out := folder(t, map[string]string{"root/precious": ""})
	if err := img.Export(out); err == nil || !strings.Contains(err.Error(), "in the way") {
		t.Errorf("export over a stranger's folder: %v", err)
	}
}

func TestBuildErrors(t *testing.T) {
	base := options(t, "")
	with := func(files map[string]string) func(*Options) {
		return func(o *Options) { o.Overlays = []string{folder(t, files)} }
	}
	for want, change := range map[string]func(*Options){
		"/system is a folder in the image":      with(map[string]string{"system": "text"}),
		"no rule of file_contexts matches /a/b": with(map[string]string{"a/b": ""}),
		"fs_config:2: the image has no /nil":    with(map[string]string{"fs_config": "\n/nil 0 0 644"}),
		"fs_config:1: no-break space":           with(map[string]string{"fs_config": "/init\u00a00 0 644"}),
		"overlay: stat nowhere":                 func(o *Options) { o.Overlays = []string{"nowhere"} },
		"run `make build`":                      func(o *Options) { o.LibDir = t.TempDir() },
		"cannot remove /nil":                    func(o *Options) { o.Remove = []string{"/nil"} },
		"CONFIG_SECURITY_SELINUX=y":             func(o *Options) { o.Kernel = folder(t, map[string]string{"Image": "", "config": ""}) },
		"would make this release image a debug": func(o *Options) {
			o.Release = true
			with(map[string]string{"system/etc/prop.default": "ro.debuggable=1"})(o)
		},
		"neither built in nor as modules: virtio_blck": func(o *Options) {
			o.Board = folder(t, map[string]string{"board.toml": "format = 1\nextends = 'qemu-arm64'\nkernel.ramdisk_modules = ['virtio_blck']"})
		},
	} {
		opts := base
		change(&opts)
		if _, err := Build(t.Context(), opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzFSConfig(f *testing.F) {
	f.Add([]byte("bin/x system 2000 4755 capabilities=0x400 selabel=u:r:a:s0 # why\n/ 0 0 755\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		tree := fstree.Tree{"/": fstree.Dir(0), "/bin": fstree.Symlink("."), "/x": fstree.File(0, nil), "/l": fstree.Symlink("l")}
		if err := applyFSConfig(tree, "f", data); err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Errorf("error names no file: %v", err)
		}
		if tree["/x"].Type() != syscall.S_IFREG {
			t.Error("a mode changed a file's type")
		}
	})
}
