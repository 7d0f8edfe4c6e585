package examples

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/product"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

// The probe runs under both inits. It logs the time of the first answer, and the memory in use once the boot has settled.
// MemAvailable leaves out the free pages on each processor's own list, which are from 2 to 12 MiB by chance.
var probe = map[string]string{
	"system/etc/probe": `until wget -q -O /dev/null http://127.0.0.1/room 2>/dev/null; do sleep 0.2; done
read -r up rest </proc/uptime
sleep 10
used=$(busybox awk '/^MemTotal:/ { n += $2 } /^MemAvailable:/ { n -= $2 } $1 == "count:" { n -= 4 * $2 } END { print n / 1024 }' /proc/meminfo /proc/zoneinfo) &&
print "<3>probe $up $used" >/dev/kmsg
`,
	"system/etc/init/probe.rc": "service probe /system/bin/sh /etc/probe\n    class main\n    oneshot\n    seclabel u:r:shell:s0\n",
}

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// gateway copies the example, with the probe and with a port for it.
func gateway(b *testing.B, more ...string) image.Options {
	dir, files := b.TempDir(), map[string][]byte{}
	check(b, os.CopyFS(dir+"/device", os.DirFS("gateway/device")))
	conf, err := os.ReadFile("gateway/device/vendor/etc/nginx.conf")
	check(b, err)
	files["device/vendor/etc/nginx.conf"] = []byte(strings.Replace(string(conf), "listen", "listen 80; listen", 1))
	files[product.FileName], err = os.ReadFile("gateway/" + product.FileName)
	for name, text := range probe {
		files["device/"+name] = []byte(text)
	}
	check(b, errors.Join(err, image.WriteFiles(dir, files)))
	file, err := product.Load(dir)
	check(b, err)
	file.Packages = append(file.Packages, more...)
	file.Network = "" // systemd's side runs no DHCP client either
	opts := guesttest.Options(guesttest.Image(b, ""))
	opts.Use(file, true)
	return opts
}

// underSystemd has Debian's systemd, with its udev and journald, start the same services. It loads no policy.
func underSystemd(t fstree.Tree) (err error) {
	put := func(name string, n *fstree.Node) { t.Remove(name); err = errors.Join(err, t.Put(name, n)) }
	for name, n := range t { // in an Android tree only the place makes a program
		if strings.HasPrefix(name, "/usr/") && n.Type() == syscall.S_IFREG {
			n.Mode |= 0o111
		}
	}
	put("/init", fstree.Symlink("/usr/lib/systemd/systemd"))
	put("/etc/machine-id", fstree.File(0o644, nil))
	put("/etc/selinux/plat_file_contexts", fstree.File(0o644, []byte("/.* u:object_r:system_file:s0\n"))) // which the build needs
	for dir, owner := range map[string]uint32{"/data/var": 0, "/data/vendor/tls": 2901, "/data/vendor/sensors": 2902, "/data/vendor/ssh": 2903} {
		put(dir, &fstree.Node{Mode: syscall.S_IFDIR | 0o755, UID: owner, GID: owner})
	}
	for name, service := range map[string]string{
		"sensors": "Type=notify\nUser=sensors\nExecStart=/vendor/bin/sensors",
		"nginx":   "User=web\nRuntimeDirectory=nginx\nExecStartPre=/vendor/bin/tls-key\nExecStart=/usr/sbin/nginx -e stderr -c /vendor/etc/nginx.conf",
		"sshd":    "User=admin\nExecStart=/vendor/bin/ssh-server",
		"probe":   "ExecStart=/system/bin/sh /etc/probe",
	} {
		put("/etc/systemd/system/"+name+".service", fstree.File(0o644, []byte("[Service]\nAmbientCapabilities=CAP_NET_BIND_SERVICE\n"+service+"\n")))
		put("/etc/systemd/system/multi-user.target.wants/"+name+".service", fstree.Symlink("../"+name+".service"))
	}
	// The image has neither logins nor a D-Bus, and its root stays read-only.
	for _, unit := range strings.Fields("getty.target systemd-logind.service systemd-firstboot.service systemd-remount-fs.service ldconfig.service") {
		put("/etc/systemd/system/"+unit, fstree.Symlink("/dev/null"))
	}
	return err
}

func bootGateway(b *testing.B, img *image.Image) (seconds, mib float64) {
	ctx, cancel := qemu.WithTimeout(b.Context(), 45*time.Second)
	defer cancel()
	m, err := qemu.Boot(ctx, qemu.Options{Wait: qemu.WaitNone, Prepared: &qemu.Prepared{
		Kernel: img.Kernel, Ramdisk: img.Ramdisk, Disk: img.Disk, Cmdline: img.Cmdline + " loglevel=4 systemd.show_status=error",
	}})
	check(b, err)
	defer m.Close()
	_, _, err = m.WaitLog(ctx, 0, func(line string) bool {
		_, result, _ := strings.Cut(line, "] probe ")
		_, err := fmt.Sscan(result, &seconds, &mib)
		return err == nil
	})
	if err != nil {
		b.Fatalf("%v\n%s", err, m.Tail(40))
	}
	return seconds, mib
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkGatewayBoot times a first boot, from the kernel's start to an answer through nginx.
func BenchmarkGatewayBoot(b *testing.B) {
	ours, err := image.Build(b.Context(), gateway(b))
	check(b, err)
	opts := gateway(b, "systemd", "udev")
	files, err := image.Build(b.Context(), opts)
	check(b, err)
	theirs, err := image.BuildAndroid(b.Context(), image.Options{Android: files.Root, Debian: opts.Debian, LibDir: opts.LibDir}, underSystemd)
	check(b, err)
	var times, memory [2][]float64
	for b.Loop() {
		for i, img := range []*image.Image{ours, theirs} {
			seconds, mib := bootGateway(b, img)
			times[i], memory[i] = append(times[i], seconds), append(memory[i], mib)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(times[0]), "s")
	b.ReportMetric(median(times[0])/median(times[1]), "time-to-systemd")
	b.ReportMetric(median(memory[0]), "MiB")
	b.ReportMetric(median(memory[0])/median(memory[1]), "memory-to-systemd")
}

// BenchmarkGatewayRebuild times the image that `seinit run` needs after an edit, with the packages and without.
func BenchmarkGatewayRebuild(b *testing.B) {
	for _, partition := range []string{"vendor", "system"} {
		b.Run(partition, func(b *testing.B) { benchmarkRebuild(b, partition+"/etc/edited") })
	}
}

func benchmarkRebuild(b *testing.B, file string) {
	whole, plain, edited := gateway(b), guesttest.Options(guesttest.Image(b, "")), b.TempDir()
	plain.Debian = whole.Debian
	var times [2][]float64
	rebuild := func() {
		for i, opts := range []image.Options{whole, plain} {
			check(b, image.WriteFiles(edited, map[string][]byte{file: []byte(time.Now().String())}))
			opts.Overlays = append(slices.Clip(opts.Overlays), edited)
			start := time.Now()
			_, err := image.Build(b.Context(), opts)
			check(b, err)
			times[i] = append(times[i], time.Since(start).Seconds())
		}
	}
	rebuild()
	times = [2][]float64{}
	for b.Loop() {
		rebuild()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(times[0]), "s")
	b.ReportMetric(median(times[0])/median(times[1]), "to-default")
}
