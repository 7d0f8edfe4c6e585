package test

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/qemu"
)

// neverBooted returns a kernel argument that no saved machine has.
func neverBooted() string { return "androidboot.nonce=" + rand.Text() }

// savedMachines returns the folders of those whose log holds a text.
func savedMachines(text string) (dirs []string) {
	for _, file := range must(filepath.Glob(filepath.Join(cache.Builds(must(cache.Root(""))).Dir, "machine-*/data/record"))) {
		if data, _ := os.ReadFile(file); strings.Contains(string(data), text) {
			dirs = append(dirs, filepath.Dir(file))
		}
	}
	return dirs
}

func skipUnderKVM(t testing.TB) {
	if runtime.GOARCH == "arm64" && unix.Access("/dev/kvm", unix.R_OK|unix.W_OK) == nil {
		t.Skip("this host runs guests under KVM, and so saves none")
	}
}

func guestOutput(t *testing.T, m *qemu.Machine, text string) string {
	t.Helper()
	r, err := m.Run(t.Context(), text)
	if err != nil || r.Status != 0 {
		t.Fatalf("%s: %+v, %v\n%s", text, r, err, m.Tail(20))
	}
	return strings.TrimSpace(r.Stdout)
}

// TestADBOnABuiltInNetworkCard is for a board whose card is part of its chip. It cannot be saved, either.
func TestADBOnABuiltInNetworkCard(t *testing.T) {
	t.Parallel()
	server := adbtest.Start(t)
	opts := qemu.Options{Image: guesttest.Image(t, "udoo"), Append: neverBooted(), Forward: []qemu.Forward{{Guest: adb.Port}}, ADBOverTCP: true}
	opts.Image.ADBKeys, opts.Image.Release = []string{server.Key}, true
	m := must(qemu.Boot(t.Context(), opts))
	defer m.Close()
	address := m.Forwards()[0].Address()
	server.Connect(t, address, "device")
	if got := server.Must(t, "-s", address, "shell", "getprop ro.hardware"); got != "udoo" || len(m.Denials())+len(savedMachines(opts.Append)) > 0 {
		t.Errorf("adb answered %q; denials: %q; saved: %q", got, m.Denials(), savedMachines(opts.Append))
	}
}

func TestResume(t *testing.T) {
	t.Parallel()
	skipUnderKVM(t)
	for _, board := range []string{"qemu-arm64", "qemu-arm"} {
		t.Run(board, func(t *testing.T) {
			t.Parallel()
			testResume(t, board)
		})
	}
}

func testResume(t *testing.T, board string) {
	server, dir := adbtest.Start(t), t.TempDir()
	opts := qemu.Options{Image: guesttest.Image(t, board), Append: neverBooted(), Forward: []qemu.Forward{{Guest: adb.Port}}}
	opts.Image.ADBKeys = []string{server.Key}
	opts.Image.Overlays = []string{texttest.Dir(t, map[string]string{
		"system/etc/init/denied.rc": "on init\n    exec u:r:shell:s0 -- /system/bin/setprop sys.refused 1\n",
	})}
	newMachine := func(data string) *qemu.Machine {
		o := opts
		o.Data = filepath.Join(dir, data)
		m := must(qemu.New(t.Context(), o))
		t.Cleanup(func() { _ = m.Close() })
		return m
	}
	powerOn := func(m *qemu.Machine) {
		// One that waits for the other's boot does so for a third of its time.
		ctx, cancel := qemu.WithTimeout(t.Context(), 3*qemu.DefaultTimeout)
		defer cancel()
		if err := m.PowerOn(ctx, qemu.WaitBoot); err != nil {
			t.Errorf("%v\n%s", err, m.Tail(30))
		}
	}

	// Two machines that start together share one boot.
	fresh, twin := newMachine("1.img"), newMachine("2.img")
	var both sync.WaitGroup
	both.Go(func() { powerOn(fresh) })
	both.Go(func() { powerOn(twin) })
	if both.Wait(); fresh.Resumed() {
		fresh, twin = twin, fresh
	}
	if t.Failed() || fresh.Resumed() || !twin.Resumed() {
		t.Fatalf("resumed: %v and %v", fresh.Resumed(), twin.Resumed())
	}
	savedAt := time.Now()
	const draw = "cd /proc/sys/kernel/random; cat uuid boot_id"
	random := guestOutput(t, twin, draw) + " " + guestOutput(t, fresh, draw)
	const leaveTraces = "setprop debug.trace 1; setprop persist.debug.trace 1; echo 1 | tee /tmp/trace /data/local/tmp/trace; sync"
	guestOutput(t, fresh, leaveTraces)
	guestOutput(t, twin, leaveTraces)
	server.Connect(t, fresh.Forwards()[0].Address(), "device")

	// The clock of a machine that stood still would by now be behind.
	time.Sleep(time.Until(savedAt.Add(5 * time.Second)))
	m := newMachine("3.img")
	if powerOn(m); t.Failed() || !m.Resumed() {
		t.Fatal("the third machine was not resumed")
	}
	if random += " " + guestOutput(t, m, draw); len(slices.Compact(slices.Sorted(strings.FieldsSeq(random)))) != 6 {
		t.Errorf("the machines share random bytes: %q", random)
	}
	before := time.Now().Unix()
	clock := must(strconv.ParseInt(guestOutput(t, m, "date +%s"), 10, 64))
	after := time.Now().Unix()
	if freshClock := must(strconv.ParseInt(guestOutput(t, fresh, "date +%s"), 10, 64)); before-freshClock > 3600 { // no hardware clock
		if clock > freshClock {
			t.Errorf("the clock shows %d, and that of the fresh machine only %d", clock, freshClock)
		}
	} else if clock < before-int64(qemu.Scale(time.Second).Seconds()) || clock > after+1 {
		t.Errorf("the clock shows %d between %d and %d", clock, before, after)
	}
	end := slices.IndexFunc(fresh.Log(), func(line string) bool { return strings.Contains(line, "(boot-completed)") })
	if log := m.Log(); end < 0 || len(log) < end || !slices.Equal(log[:end], fresh.Log()[:end]) {
		t.Errorf("the log is not that of the boot:\n%s", m.Tail(len(log)))
	}
	if denials := m.Denials(); len(denials) == 0 || !strings.Contains(denials[0], "property=sys.refused") || !slices.Equal(denials, fresh.Denials()) {
		t.Errorf("the denials are %q", denials)
	}
	if traces := guestOutput(t, m, "getprop debug.trace; getprop persist.debug.trace; ls /tmp /data/local/tmp | grep trace; true"); traces != "" {
		t.Errorf("another run has left %q", traces)
	}
	server.Connect(t, m.Forwards()[0].Address(), "device")
	if got := server.Must(t, "-s", m.Forwards()[0].Address(), "shell", "echo own >/data/local/tmp/own; getprop debug.trace; getenforce"); strings.TrimSpace(got) != "Enforcing" {
		t.Errorf("adb answered %q", got)
	}
	if err := cmp.Or(fresh.Close(), twin.Close(), m.PowerOff(t.Context())); err != nil {
		t.Fatal(err)
	}
	// The data file has what the boot wrote and what came after, as e2fsprogs sees it.
	must(hosttool.Run(t.Context(), "e2fsck", "-fn", dir+"/3.img"))
	if got := must(hosttool.Run(t.Context(), "debugfs", "-R", "cat /local/tmp/own", dir+"/3.img")); got != "own\n" {
		t.Errorf("the data file holds %q", got)
	}
	if board != "qemu-arm64" {
		return
	}

	// One wrong bit is a real boot, which replaces the saved machine.
	memory := must(os.OpenFile(savedMachines(opts.Append)[0]+"/memory", os.O_RDWR, 0))
	must(memory.WriteAt([]byte{1}, 400<<20))
	memory.Close()
	m = newMachine("4.img")
	powerOn(m)
	next := newMachine("5.img")
	if powerOn(next); m.Resumed() || !next.Resumed() {
		t.Errorf("resumed after the damage: %v, and then %v", m.Resumed(), next.Resumed())
	}
}

func TestNoTwoMachinesShareWhatABootDraws(t *testing.T) {
	t.Parallel()
	skipUnderKVM(t)
	for cause, command := range map[string]string{
		`key in "/data/local/tmp/drawn"`: "head -c 32 /dev/urandom | base64 >/data/local/tmp/drawn",
		"reads boot_id":                  "cat /proc/sys/kernel/random/boot_id >/dev/null",
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			var said strings.Builder
			opts := qemu.Options{Image: guesttest.Image(t, ""), Append: neverBooted()}
			opts.Image.Progress, opts.Image.Overlays = &said, []string{texttest.Dir(t, map[string]string{
				"system/etc/init/draw.rc": "on boot\n    exec u:r:shell:s0 shell shell -- /system/bin/sh -c \"" + command + "\"\n",
			})}
			must(0, must(qemu.Boot(t.Context(), opts)).Close())
			if !strings.Contains(said.String(), cause) {
				t.Errorf("the first boot said %q", &said)
			}
			// The second need not get far to show which kind it is.
			m := must(qemu.New(t.Context(), opts))
			defer m.Close()
			ctx, cancel := context.WithCancel(t.Context())
			var booting sync.WaitGroup
			booting.Go(func() { _ = m.PowerOn(ctx, qemu.WaitBoot); cancel() })
			for !m.Running() && ctx.Err() == nil {
				time.Sleep(10 * time.Millisecond)
			}
			cancel()
			if booting.Wait(); m.Resumed() || !m.Running() {
				t.Errorf("the second machine: resumed %v, running %v", m.Resumed(), m.Running())
			}
		})
	}
}

// BenchmarkResume gives ratios to the same command with --cold.
func BenchmarkResume(b *testing.B) {
	tool, scripts := guesttest.Seinit(b), map[string]string{}
	for i := range 50 {
		scripts[fmt.Sprint(i, ".txtar")] = fmt.Sprintf("boot\nrun getenforce\nstdout Enforcing\n$ echo %d\nstdout %[1]d\n", i)
	}
	dir := texttest.Dir(b, scripts)
	command := func(args ...string) func() {
		return func() {
			if out, err := exec.CommandContext(b.Context(), tool, args...).CombinedOutput(); err != nil {
				b.Fatalf("%v\n%s", err, out)
			}
		}
	}
	forget := func() {
		for _, saved := range savedMachines("") {
			cache.Builds(must(cache.Root(""))).Discard(filepath.Base(filepath.Dir(saved)))
		}
	}
	// The benchmark has a cache of its own for builds, in which it may forget saved machines.
	shared, own := must(cache.Root("")), must(cache.Root(b.TempDir()))
	command("run", "--cold", "--", "true")()
	if err := os.MkdirAll(own, 0o755); err != nil {
		b.Fatal(err)
	}
	for _, entry := range must(os.ReadDir(shared)) {
		if path := filepath.Join(shared, entry.Name()); path != cache.Builds(shared).Dir {
			must(0, os.Symlink(path, filepath.Join(own, entry.Name())))
		}
	}
	b.Setenv("SEINIT_CACHE", filepath.Dir(own))
	run, cold := command("run", "--", "true"), command("run", "--cold", "--", "true")
	run()
	b.Run("Repeated", func(b *testing.B) { race(b, func() {}, run, cold) })
	b.Run("First", func(b *testing.B) { race(b, forget, run, cold) })
	b.Run("FiftyScripts", func(b *testing.B) { race(b, forget, command("test", dir), command("test", "--cold", dir)) })
}
