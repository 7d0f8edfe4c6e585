package bench

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/benchmeter"
	"github.com/seinit/seinit/internal/instrument/handover"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

// script is each service's program, under every init.
const script = "/system/etc/bench-service"

func putFiles(t fstree.Tree, files map[string]string) (err error) {
	for name, text := range files {
		t.Remove(name)
		_, addErr := t.Add(name, fstree.File(0o644, []byte(text)))
		err = errors.Join(err, addErr)
	}
	return err
}

func eachService(format string) (text string) {
	for i := range benchmeter.Services {
		text += fmt.Sprintf(format, i, android.Shell+" "+script+" "+strconv.Itoa(i))
	}
	return text
}

// asSeinit keeps all of the default image's rc files, and so its daemons.
func asSeinit(t fstree.Tree) error {
	t.Remove(android.Marker)
	// The ramdisk has mounted /data, as for every init. Its line would only have init wait for a link that never comes.
	isFstab := func(name string) bool { return strings.HasPrefix(path.Base(name), "fstab.") }
	withoutData := func(text string) string {
		return android.MapLines(text, func(line string, words []string) string {
			if slices.Contains(words, "/data") {
				return ""
			}
			return line
		})
	}
	return errors.Join(rewrite(t, isFstab, withoutData),
		putFiles(t, map[string]string{android.SessionRC: eachService("service s%d %s\n    class main\n    seclabel u:r:shell:s0\n")}))
}

func asBusyBox(t fstree.Tree) error {
	const busybox = android.ToolsDir + "/busybox"
	t["/init"] = fstree.Symlink(busybox)
	var table string
	for _, command := range []string{"mount -t proc proc /proc", "mount -t sysfs sysfs /sys", "mount -t tmpfs tmpfs /dev", "mdev -s"} {
		table += "::sysinit:" + busybox + " " + command + "\n"
	}
	return putFiles(t, map[string]string{"/etc/inittab": table + eachService("::respawn:%[2]s\n")})
}

// asSystemd gives it no unit but the services: no udev, journal or D-Bus.
func asSystemd(packages *debian.Set) func(fstree.Tree) error {
	return func(t fstree.Tree) error {
		lent := map[string]bool{}
		var lend func(place, source string) error
		lend = func(place, source string) error {
			t.Remove(place)
			n := fstree.HostFile(0o755, source)
			_, addErr := t.Add(place, n)
			object, err := n.Object()
			for _, name := range object.Libraries {
				source, ok := packages.Library(name)
				if !ok {
					source, _ = packages.Find("systemd", "lib/*/systemd/"+name) // lend reports its absence
				}
				if !lent[name] {
					lent[name] = true
					err = errors.Join(err, lend("/system/lib/"+name, source))
				}
			}
			return errors.Join(addErr, err)
		}
		t["/run"] = fstree.Dir(0o755)
		const units = "/etc/systemd/system/"
		files := map[string]string{units + "default.target": "[Unit]\nWants=" + eachService("s%[1]d.service ") + "\n", "/etc/machine-id": ""}
		files["/system/etc/selinux/plat_file_contexts"] = "/.* u:object_r:system_file:s0\n" // which the build needs
		for i := range benchmeter.Services {
			files[fmt.Sprintf("%ss%d.service", units, i)] = fmt.Sprintf("[Unit]\nDefaultDependencies=no\n[Service]\nStandardOutput=null\nExecStart=%s %s %d\n", android.Shell, script, i)
		}
		program, err := packages.Find("systemd", "lib/systemd/systemd")
		const executor = "lib/systemd/systemd-executor" // starts each service, since systemd 255
		helper, helperErr := packages.Find("systemd", executor)
		return errors.Join(err, helperErr, lend("/init", program), lend("/usr/"+executor, helper), putFiles(t, files))
	}
}

// timeServices returns the seconds from the exec of init until every service has spoken.
func timeServices(b *testing.B, img *image.Image) float64 {
	ctx, cancel := qemu.WithTimeout(b.Context(), time.Minute)
	defer cancel()
	m, err := bootQuietly(ctx, img, Options{}, "")
	if err != nil {
		b.Fatal(err)
	}
	defer m.Close()
	var start, end float64
	running := map[string]bool{}
	_, _, err = m.WaitLog(ctx, 0, func(line string) bool {
		if f := stamped.FindStringSubmatch(line); f != nil && strings.HasSuffix(f[2], handover.Started) {
			start, _ = strconv.ParseFloat(f[1], 64)
		} else if f != nil && strings.HasPrefix(f[2], "up ") {
			end, _ = strconv.ParseFloat(f[1], 64)
			running[f[2]] = true
		}
		return len(running) == benchmeter.Services
	})
	if err != nil {
		b.Fatalf("%v\n%s", err, m.Tail(30))
	}
	return end - start
}

// BenchmarkOtherInits times from the mounted root to 100 running services. Only seinit loads a policy,
// and runs daemons of its own.
func BenchmarkOtherInits(b *testing.B) {
	ctx, opts := b.Context(), guesttest.Options(guesttest.Image(b, "qemu-arm64"))
	own, buildErr := image.Build(ctx, opts)
	dir, err := cache.Root(opts.CacheDir)
	if err := errors.Join(buildErr, err); err != nil {
		b.Fatal(err)
	}
	packages, err := debian.Fetch(ctx, debian.Options{Dir: dir, Arch: "arm64", Progress: b.Logf}, []string{"systemd"})
	if err != nil {
		b.Fatal(err)
	}
	opts.Android = own.Root
	var images []*image.Image
	for _, edit := range []func(fstree.Tree) error{asSeinit, asBusyBox, asSystemd(packages)} {
		img, err := image.BuildAndroid(ctx, opts, func(t fstree.Tree) error {
			return errors.Join(edit(t), putFiles(t, map[string]string{script: `print "<3>up $1" >/dev/kmsg; kill -STOP $$`}))
		})
		if err != nil {
			b.Fatal(err)
		}
		images = append(images, img)
	}
	times := make([][]float64, len(images))
	for b.Loop() {
		for i, img := range images {
			times[i] = append(times[i], timeServices(b, img))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(1000*median(times[0]), "ms")
	b.ReportMetric(median(times[0])/median(times[1]), "to-busybox")
	b.ReportMetric(median(times[0])/median(times[2]), "to-systemd")
}
