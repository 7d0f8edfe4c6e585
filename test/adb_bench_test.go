package test

import (
	"debug/elf"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/pkg/tree"
	"github.com/seinit/seinit/qemu"
)

var peerFlag = flag.String("adb-peer", "", "compare adbd with that of the unpacked Android `tree`")

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// race times ours and theirs in turn, and reports the medians and their ratio.
func race(b *testing.B, prepare func(), ours, theirs func()) {
	var times [2][]float64
	for round := 0; b.Loop(); round++ {
		for _, i := range [][]int{{0, 1}, {1, 0}}[round%2] {
			prepare()
			start := time.Now()
			[]func(){ours, theirs}[i]()
			times[i] = append(times[i], float64(time.Since(start).Microseconds())/1000)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(times[0]), "ms")
	b.ReportMetric(median(times[1]), "peer-ms")
	b.ReportMetric(median(times[0])/median(times[1]), "ratio")
}

// lendPeer returns an overlay with a tree's adbd, its loader and its libraries.
func lendPeer(b *testing.B, dir string) string {
	root, err := tree.Open(dir)
	if err != nil {
		b.Fatal(err)
	}
	const apex = "/system/apex/com.android.adbd"
	files := map[string]string{}
	var lend func(to string, places ...string)
	lend = func(to string, places ...string) {
		for _, place := range places {
			data, _ := os.ReadFile(root.Path(place))
			object, err := elf.NewFile(strings.NewReader(string(data)))
			if err != nil || files[to] != "" {
				continue
			}
			files[to] = string(data)
			bits := map[elf.Class]string{elf.ELFCLASS64: "64"}[object.Class]
			libraries, _ := object.ImportedLibraries()
			for _, name := range libraries {
				lib := "/lib" + bits + "/"
				lend("system"+lib+name, apex+lib+name, "/system"+lib+"bootstrap/"+name, "/system"+lib+name)
			}
			if object.Section(".interp") != nil {
				lend("system/bin/linker"+bits, "/system/bin/bootstrap/linker"+bits, "/system/bin/linker"+bits)
			}
		}
	}
	if lend("system/bin/peer_adbd", apex+"/bin/adbd", "/system/bin/adbd"); len(files) == 0 {
		b.Fatalf("%s has no adbd", dir)
	}
	// It stays root, in the shell's domain, where our server of push and pull is too.
	files["system/build.prop"] = "ro.secure=0\n"
	return writeFiles(b, b.TempDir(), files)
}

func BenchmarkADB(b *testing.B) {
	if *peerFlag == "" {
		b.Skip("needs -adb-peer")
	}
	img, client := guesttest.Image(b, ""), adbtest.Start(b)
	img.Overlays, img.ADBKeys = []string{lendPeer(b, *peerFlag)}, []string{client.Key}
	m, err := qemu.Boot(b.Context(), qemu.Options{Image: img, Forward: []qemu.Forward{{Guest: adb.Port}, {Guest: adb.Port + 1}}})
	if err != nil {
		b.Fatal(err)
	}
	defer m.Close()
	defer func() {
		if b.Failed() {
			b.Log(m.Tail(30))
		}
	}()
	inGuest := func(text string) {
		if r, err := m.Run(b.Context(), text); err != nil || r.Status != 0 {
			b.Fatal(text, r, err)
		}
	}
	ours, theirs := m.Forwards()[0].Address(), m.Forwards()[1].Address()
	inGuest("until [ \"$(getprop dhcp.eth0.result)\" = ok ]; do sleep 0.2; done")
	client.Connect(b, ours, "device")
	inGuest("setprop service.adb.tcp.port 5556; peer_adbd >/dev/kmsg 2>&1 &")
	client.Connect(b, theirs, "device")

	files := map[string]string{"32MiB": noise(32 << 20), "4KiB": noise(4 << 10)}
	for i := range 200 {
		files[fmt.Sprint("200x4KiB/", i)] = noise(4 << 10)
	}
	dir, back := writeFiles(b, b.TempDir(), files), b.TempDir()
	both := func(name string, prepare func(), args ...string) {
		run := func(device string) func() {
			return func() { client.Must(b, append([]string{"-s", device}, args...)...) }
		}
		b.Run(name, func(b *testing.B) { race(b, prepare, run(ours), run(theirs)) })
	}
	for _, name := range []string{"32MiB", "200x4KiB", "4KiB"} {
		local, remote := filepath.Join(dir, name), "/data/local/tmp/"+name
		both("push/"+name, func() { inGuest("rm -rf /data/local/tmp/*; sync") }, "push", local, "/data/local/tmp/")
		both("replace/"+name, func() { inGuest("chown -R shell /data/local/tmp; sync") }, "push", local, "/data/local/tmp/")
		both("pull/"+name, func() {}, "pull", remote, back)
	}
}

// BenchmarkSync times from a changed program to that program running: by seinit
// sync, and as the peer by a new image and its boot.
func BenchmarkSync(b *testing.B) {
	img := guesttest.Image(b, "")
	img.Overlays = []string{writeFiles(b, b.TempDir(), map[string]string{
		"vendor/etc/init/editloop.rc": "service editloop /vendor/bin/editloop\n    class main\n",
		"sepolicy/file_contexts":      "/vendor/bin/editloop u:object_r:editloop_exec:s0\n",
		"sepolicy/editloop.te": "type editloop, domain;\ntype editloop_exec, file_type, vendor_file_type, exec_type;\n" +
			"init_daemon_domain(editloop)\nnet_domain(editloop)\nset_prop(editloop, debug_prop)\n",
	})}
	file := filepath.Join(img.Overlays[0], "vendor/bin/editloop")
	build := exec.Command("go", "build", "-trimpath", "-ldflags=-s", "-o", file, "./testdata/editloop")
	build.Env = append(os.Environ(), "GOARCH=arm64", "CGO_ENABLED=0")
	out, buildErr := build.CombinedOutput()
	program, err := os.ReadFile(file)
	if buildErr != nil || err != nil {
		b.Fatalf("%v, %v\n%s", buildErr, err, out)
	}
	g, seinit := bootWithADB(b, img), guesttest.Seinit(b)
	// The first use fills the host tool's cache of policies.
	sync := func() {
		if r := g.Run(b, "", seinit, "sync", "--overlay", img.Overlays[0]); r.Status != 0 {
			b.Fatal(r)
		}
	}
	sync()
	var version string
	var booted *qemu.Machine
	shutDown := func() {
		if booted != nil {
			booted.Close()
			booted = nil
		}
	}
	defer shutDown()
	await := func(m *qemu.Machine) {
		if err := m.WaitProp(b.Context(), "debug.editloop", version); err != nil {
			b.Fatal(err)
		}
	}
	edit := func() {
		shutDown()
		version = fmt.Sprintf("edit%08x", uint32(time.Now().UnixMicro()))
		writeFiles(b, img.Overlays[0], map[string]string{"vendor/bin/editloop": strings.Replace(string(program), "editloop-000", version, 1)})
	}
	race(b, edit, func() { sync(); await(g.m) }, func() {
		if booted, err = qemu.Boot(b.Context(), qemu.Options{Image: img, Wait: qemu.WaitShell}); err != nil {
			b.Fatal(err)
		}
		await(booted)
	})
}
