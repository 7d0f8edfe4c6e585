package test

import (
	"bytes"
	"context"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/keytest"
	"github.com/seinit/seinit/qemu"
)

var (
	otaCuts  = flag.Int("ota-cuts", 0, "how often TestUpdatePowerCuts cuts the power")
	otaBoard = flag.String("ota-board", "qemu-arm64", "the `board` on which it does")
)

// A fielded device has two slots, and its maker's tools beside it.
type fielded struct {
	testing.TB
	*qemu.Machine
	adb          *adbtest.Server
	flags        []string
	dir, overlay string
}

func newFielded(t testing.TB, board string, release bool, lossy uint64, files map[string]string) *fielded {
	f := &fielded{TB: t, adb: adbtest.Start(t), dir: t.TempDir(), overlay: writeFiles(t, t.TempDir(), files)}
	img := guesttest.Image(t, board)
	img.AVBKey, img.AB, img.Release, img.Overlays, img.ADBKeys = keytest.Own().File(t), true, release, []string{f.overlay}, []string{f.adb.Key}
	img.Debian = "" // as in the flags; with two slots, no board runs on a machine that needs the older one
	f.flags = []string{"--board", board, "--avb-key", img.AVBKey, "--ab", "--overlay", f.overlay, "--adb-key", f.adb.Key, fmt.Sprint("--release=", release)}
	var err error
	var dataKey []string
	if strings.Contains(files["vendor/build.prop"], encrypted) {
		dataKey = []string{"-fw_cfg", "name=opt/seinit/data_key,string=secret"}
	}
	if f.Machine, err = qemu.New(t.Context(), qemu.Options{Image: img, LossyDisk: lossy, Forward: []qemu.Forward{{Guest: adb.Port}}, Args: dataKey}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func (f *fielded) check(err error) {
	f.Helper()
	if err != nil {
		f.Fatalf("%v\n%s", err, f.Tail(50))
	}
}

func (f *fielded) seinit(args ...string) qemu.Result {
	f.Helper()
	r := f.adb.Run(f.TB, "", guesttest.Seinit(f.TB), args...)
	if r.Status != 0 {
		f.check(fmt.Errorf("seinit %q: %+v", args, r))
	}
	return r
}

// make runs build or ota for a version with further files, and returns what it wrote.
func (f *fielded) make(command string, version int, files map[string]string, more ...string) string {
	f.Helper()
	out := filepath.Join(f.TempDir(), command)
	f.seinit(slices.Concat([]string{command, "--version", fmt.Sprint(version), "-o", out, "--no-check"}, f.flags, []string{"--overlay", writeFiles(f.TB, f.TempDir(), files)}, more)...)
	return out
}

func (f *fielded) expect(text, pattern string) string {
	f.Helper()
	r, err := f.Run(f.Context(), text)
	if err == nil && !regexp.MustCompile(pattern).MatchString(r.Stdout+r.Stderr) {
		err = fmt.Errorf("%s: got %+v, want %s", text, r, pattern)
	}
	f.check(err)
	return r.Stdout
}

func (f *fielded) connect() string {
	f.check(f.WaitProp(f.Context(), "dhcp.eth0.result", "ok"))
	f.adb.Connect(f.TB, f.Forwards()[0].Address(), "device")
	return f.Forwards()[0].Address()
}

func (f *fielded) push(file string) {
	f.check(f.Push(f.Context(), "/data/local/tmp/update", strings.NewReader(string(must(os.ReadFile(file)))), 0o644))
}

func (f *fielded) waitLog(pattern string) {
	f.Helper()
	_, _, err := f.WaitLog(f.Context(), 0, regexp.MustCompile(pattern).MatchString)
	f.check(err)
}

// failTrial boots the new slot, which must end by itself, and then the old.
func (f *fielded) failTrial() {
	f.Helper()
	f.check(f.PowerOn(f.Context(), qemu.WaitNone))
	_, err := f.WaitStop(f.Context())
	f.check(err)
	f.check(f.PowerOn(f.Context(), qemu.WaitBoot))
}

const quickTrial = "ro.config.trial_settle=1\npersist.adb.tcp.port=5555\n"

// The image is a release, so all is done by the unprivileged shell.
func TestUpdate(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	server := httptest.NewTLSServer(http.FileServer(http.Dir(site)))
	t.Cleanup(server.Close)
	f := newFielded(t, "qemu-arm64", true, 1, map[string]string{
		"vendor/build.prop": quickTrial, "system/etc/motd": "one\n",
		"system/etc/ssl/certs/ca-certificates.crt": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})),
	})
	ctx, v2 := t.Context(), map[string]string{"system/etc/motd": strings.Repeat("two\n", 2000)}
	f.check(f.PowerOn(ctx, qemu.WaitBoot))
	f.expect("setprop persist.debug.kept yes; echo kept >/data/local/tmp/file; ota status", `running: slot a, version 1, confirmed\nidle: slot b, version 1, spare\nnext boot: slot a\n`)
	f.expect("echo >/dev/block/slots/idle/system; ota confirm", `Permission denied\n|slot a is confirmed`)
	if r := f.seinit("update", "--adb", f.connect(), f.make("ota", 2, v2)); !strings.Contains(r.Stdout, "writing slot b: 100%") {
		t.Error(r)
	}
	f.check(f.Reboot(ctx, ""))
	f.waitLog("slot b is confirmed")
	const kept = "getenforce; getprop persist.debug.kept; cat /data/local/tmp/file; head -n 1 /system/etc/motd; ota status"
	f.expect(kept, `\AEnforcing\nyes\nkept\ntwo\nrunning: slot b, version 2, confirmed\nidle: slot a, version 1, spare\nnext boot: slot b\n`)

	base := f.make("build", 2, v2)
	delta := func(rc, install string) {
		t.Helper()
		file := f.make("ota", 3, map[string]string{"system/etc/motd": "three\n", "system/etc/init/bad.rc": rc, "ramdisk/added": "x"}, "--from", base)
		if size := must(os.Stat(file)).Size(); size >= 256<<10 {
			t.Errorf("the delta has %d bytes", size)
		}
		f.push(file)
		writeFiles(t, site, map[string]string{"update": string(must(os.ReadFile(file)))})
		f.expect(install, "the next boot will try it")
		f.check(f.PowerOff(ctx))
	}
	const back = `\AEnforcing\nyes\nkept\ntwo\nrunning: slot b, version 2, confirmed\nidle: slot a, version 3, rolled back: `
	f.adb.Must(t, "-s", f.connect(), "reverse", "tcp:8443", fmt.Sprint("tcp:", server.Listener.Addr().(*net.TCPAddr).Port))
	delta("service bad /system/bin/false\n    class main\n    critical\n    seclabel u:r:shell:s0\n", "ota install https://127.0.0.1:8443/update")
	f.failTrial()
	f.expect(kept, back+`.*'bad'.*\nnext boot: slot b\n`)

	delta("", "ota install - </data/local/tmp/update")
	f.check(f.Corrupt("vendor_a", 1100))
	f.check(f.Corrupt("bootstate", 3)) // the first copy of the confirmed slot
	f.failTrial()
	f.expect(kept, back+`vendor does not match its hash tree\n`)
	for _, denial := range f.Denials() {
		if !strings.Contains(denial, "scontext=u:r:shell:s0") {
			t.Error(denial)
		}
	}
}

// A worn block costs one reboot, or none if that would not help. No update unlocks the device.
func TestUpdateAfterDamage(t *testing.T) {
	t.Parallel()
	const content = "a file that the boot does not read\n"
	f := newFielded(t, "qemu-arm64", true, 0, map[string]string{"vendor/build.prop": quickTrial, "system/etc/worn": content})
	ctx, base := t.Context(), f.make("build", 1, nil)
	at := int64(bytes.Index(must(os.ReadFile(base+"/system.img")), []byte(content)))
	f.check(errors.Join(f.Corrupt("system_a", at), f.PowerOn(ctx, qemu.WaitBoot)))

	f.adb.Must(t, "-s", f.connect(), "push", f.make("ota", 2, nil, "--release=false"), "/data/local/tmp/update")
	f.expect("ota install /data/local/tmp/update; ota status", `(?s)idle: slot b, version 1, spare.*debug image.*--allow debug`)

	_, _ = f.Run(ctx, "cat /system/etc/worn") // the reboot may cut it short
	_, err := f.WaitStop(ctx)
	f.check(errors.Join(err, f.Corrupt("system_b", at), f.PowerOn(ctx, qemu.WaitBoot)))
	f.expect("ota status; cat /system/etc/worn", `\Arunning: slot b, version 1, confirmed\nidle: slot a, version 1, rolled back: system does not match its hash tree\n.*\n.*(I/O|Input/output) error`)
	f.check(f.WaitProp(ctx, "ota.damage", "system does not match its hash tree"))

	// The first update's only daemon dies at each start.
	f.seinit("update", "--adb", f.connect(), f.make("ota", 2, map[string]string{
		"vendor/build.prop":      "persist.adb.tcp.port=5555\n",
		"system/etc/init/bad.rc": "service bad /system/bin/true\n    class main\n    restart_period 1\n    seclabel u:r:shell:s0\n",
	}))
	f.check(f.PowerOff(ctx))
	f.failTrial()
	f.expect("ota status", `running: slot b.*\nidle: slot a, version 2, rolled back: service 'bad' has died 5 times`)
}

// The loader's only other choice is the debug image that the device was flashed with.
func TestAWornKernelUnlocksNothing(t *testing.T) {
	t.Parallel()
	f := newFielded(t, "qemu-arm64", false, 0, map[string]string{"vendor/build.prop": quickTrial})
	f.check(f.PowerOn(t.Context(), qemu.WaitBoot))
	f.seinit("update", "--adb", f.connect(), f.make("ota", 2, nil, "--release"))
	f.check(errors.Join(f.PowerOff(t.Context()), f.PowerOn(t.Context(), qemu.WaitNone)))
	f.waitLog("slot b is confirmed")
	f.check(errors.Join(f.CutPower(), f.Corrupt("boot_b", 1<<20), f.PowerOn(t.Context(), qemu.WaitNone)))
	f.waitLog("fatal: slot b cannot be started, and slot a is a debug image")
	if stop, err := f.WaitStop(t.Context()); stop != qemu.Rebooted || strings.Contains(f.Tail(200), "second stage started") {
		t.Errorf("%s, %v\n%s", stop, err, f.Tail(30))
	}
}

// The UDOO's scripts are run by the U-Boot of qemu-arm, whose own FITs take their turn too.
func TestUpdateOn32Bits(t *testing.T) {
	t.Parallel()
	for _, board := range []string{"udoo", "qemu-arm"} {
		t.Run(board, func(t *testing.T) {
			t.Parallel()
			f := newFielded(t, board, false, 0, map[string]string{"vendor/build.prop": "ro.config.trial_confirm=manual\n"})
			f.check(f.PowerOn(t.Context(), qemu.WaitBoot))
			f.expect(`cd /data/security/current; cp /vendor/etc/selinux/precompiled_sepolicy sepolicy; (cat /system/etc/selinux/plat_file_contexts; echo \#) >file_contexts
				setprop selinux.reload_policy 1; setprop selinux.confirm_policy 1; getprop selinux.policy.state`, "^confirmed")
			v2 := f.make("build", 2, nil)
			f.push(f.make("ota", 2, nil, "--from", f.make("build", 1, nil)))
			f.expect("cd /data/local/tmp; httpd -p 8080; ota install http://localhost:8080/update", "the next boot will try it")
			f.check(f.Reboot(t.Context(), ""))
			f.expect("getprop selinux.policy.state; ota status; ota install -; ota confirm", `(?s)^confirmed.*slot b, version 2, on trial.*next boot: slot a\nslot b is confirmed.*still on trial`)
			f.check(f.PowerOff(t.Context()))
			if denials := f.Denials(); len(denials) > 0 {
				t.Error(denials)
			}
			// With one byte of the confirmed slot's ramdisk altered, the loader takes the other.
			f.flipRamdisk(v2, "b")
			f.check(f.PowerOn(t.Context(), qemu.WaitBoot))
			f.expect("getprop selinux.policy.state; ota status", `^confirmed\nrunning: slot a, version 1, in use because.*\nidle: slot b, version 2, confirmed, but not started: boot does not match`)
		})
	}
}

// Each of these trials ends with nobody present.
func TestUpdateHangs(t *testing.T) {
	if !*soakFlag {
		t.Skip("`make soak-ota` runs it")
	}
	f := newFielded(t, "qemu-arm64", false, 0, map[string]string{"vendor/build.prop": "ro.config.trial_deadline=15\nro.config.trial_settle=10\n"})
	f.check(f.PowerOn(t.Context(), qemu.WaitBoot))
	base := f.make("build", 1, nil)
	fstab := string(must(os.ReadFile(base + "/root/vendor/etc/fstab.qemu")))
	var absentees string
	for i := range 10 {
		absentees += fmt.Sprintf("/dev/block/by-name/absent /mnt/%d ext4 ro nofail,avb_keys=/absent\n", i)
	}
	for want, files := range map[string]map[string]string{
		"waited 15s for the boot to complete":                  {"system/etc/init/bad.rc": "on post-fs\n    wait_for_prop never 1\n"},
		"a panic, a hang or a power cut ended the trial while": {"system/etc/init/bad.rc": "on boot\n    write /proc/sysrq-trigger c\n"},
		"/dev/block/by-name/absent, for /cache, did not":       {"vendor/etc/fstab.qemu": fstab + "/dev/block/by-name/absent /cache ext4 ro first_stage_mount\n"},
		"/data to be mounted and writable":                     {"vendor/etc/fstab.qemu": strings.Replace(fstab, "by-name/userdata", "by-name/absent", 1), "odm/build.prop": "ro.config.trial_deadline=40\n"},
		"for the network's IPv4 address":                       {"vendor/etc/netcfg.conf": "eth0 off\n"},
		"for adbd to run":                                      {"system/etc/init/bad.rc": "on property:sys.boot_completed=1\n    stop adbd\n"},
		// The first stage waits 10 s for each of these, which is longer in all than its watchdog allows.
		"it never reached init": {"vendor/etc/fstab.qemu": fstab + absentees},
	} {
		t.Run(strings.ReplaceAll(want, "/", ""), func(t *testing.T) {
			f.TB = t
			f.seinit("update", "--adb", f.connect(), f.make("ota", 2, files, "--from", base))
			f.check(f.PowerOff(t.Context()))
			f.failTrial()
			f.expect("ota status", "running: slot a.*\nidle: slot b, version 2, rolled back: .*"+want)
		})
	}
}

// TestUpdatePowerCuts cuts the power at random moments of download, write, switch and trial, on a disk that loses unflushed writes.
func TestUpdatePowerCuts(t *testing.T) {
	if *otaCuts == 0 {
		t.Skip("`make soak-ota` runs it")
	}
	const machines = 2
	for n := range uint64(machines) {
		t.Run(fmt.Sprint("seed-", *seedFlag+n), func(t *testing.T) {
			t.Parallel()
			cutUpdates(t, *seedFlag+n, (*otaCuts+machines-1)/machines)
		})
	}
}

func cutUpdates(t *testing.T, seed uint64, cuts int) {
	ctx, chance := t.Context(), rand.New(rand.NewPCG(seed, 1))
	edition := func(n int) map[string]string {
		return map[string]string{"system/etc/edition": fmt.Sprintln(n), "vendor/etc/edition": fmt.Sprintln(n)}
	}
	files := edition(0)
	files["vendor/build.prop"] = "ro.config.trial_settle=0.5\n"
	f := newFielded(t, *otaBoard, false, 2*seed+1, files)
	updates := []string{f.make("ota", 1, edition(0)), f.make("ota", 1, edition(1))}
	f.check(f.PowerOn(ctx, qemu.WaitBoot))
	for n, file := range updates {
		f.adb.Must(t, "-s", f.connect(), "push", file, fmt.Sprint("/data/local/tmp/", n))
	}
	f.expect("sync", "")

	// settle boots to a confirmed slot, which must be whole, with all of /data.
	stored, running, slot := "", 0, "a"
	settle := func(maySwitch bool) {
		t.Helper()
		if !f.Running() {
			f.check(f.PowerOn(ctx, qemu.WaitBoot))
		}
		before := slot
		state := f.expect(`until ota status | grep -q '^running.*confirmed'; do sleep 0.2; done
			echo $(getenforce; getprop ro.boot.veritymode; getprop ro.boot.slot_suffix; cat /system/etc/edition /vendor/etc/edition; getprop init.mount_error.data; getprop persist.debug.stored; cat /data/local/tmp/stored 2>/dev/null)`,
			`\AEnforcing enforcing _[ab] (0 0|1 1)`+strings.TrimRight(strings.Repeat(" "+stored, 2), " ")+`\n\z`)
		_, err := fmt.Sscanf(state, "Enforcing enforcing _%s %d", &slot, &running)
		if f.check(err); slot != before && !maySwitch {
			f.check(errors.New("the slot has changed"))
		}
		stored = fmt.Sprint(chance.Uint32())
		f.expect("setprop persist.debug.stored "+stored+"; echo "+stored+" >/data/local/tmp/stored; sync; httpd -p 8080 -h /data/local/tmp", `\A\z`)
	}
	// A phase lies between two lines of the log. Its span learns how long that takes.
	phases := []*phase{
		{name: "download and write", begins: "install begins", ends: "verifying slot", span: 3 * time.Second},
		{name: "read-back", begins: "verifying slot", ends: "will try it", span: time.Second},
		{name: "switch", begins: "will try it", ends: "Starting kernel", span: 2 * time.Second},
		{name: "trial", begins: "Starting kernel", ends: "is confirmed", span: 5 * time.Second},
		{name: "confirmation", begins: "waits for 500ms of health", ends: "is confirmed", span: time.Second},
		{name: "a confirmed slot's boot", span: 5 * time.Second},
	}
	counts := map[string]int{}
	for settle(false); counts["cuts"] < cuts; counts["cuts"]++ {
		i := counts["cuts"] % len(phases)
		p, from := phases[i], len(f.Machine.Log())
		wait := func(ctx context.Context, pattern string) error {
			_, at, err := f.WaitLog(ctx, from, regexp.MustCompile(pattern).MatchString)
			if _, stopped := errors.AsType[*qemu.StoppedError](err); stopped {
				f.check(f.PowerOn(t.Context(), qemu.WaitNone))
				_, at, err = f.WaitLog(ctx, 0, regexp.MustCompile(pattern).MatchString)
			}
			from = at
			return err
		}
		if p.begins == "" {
			f.check(f.CutPower())
			f.check(f.PowerOn(ctx, qemu.WaitNone))
			time.Sleep(time.Duration(chance.Int64N(int64(p.span))))
		} else {
			f.expect(fmt.Sprintf("(echo install begins; ota install --force http://localhost:8080/%d && reboot) 2>&1 | while read -r l; do echo $l >/dev/kmsg; done >/dev/null 2>&1 &", 1-running), "")
			f.check(wait(ctx, p.begins))
			began := time.Now()
			moment, cancel := context.WithTimeout(ctx, time.Duration(chance.Int64N(int64(p.span))))
			if wait(moment, p.ends) == nil {
				p.span = time.Since(began) + time.Millisecond
			} else {
				p.span += p.span / 4
			}
			cancel()
		}
		_ = f.CutPower() // it may be between two boots
		before := slot
		settle(p.begins != "")
		counts[fmt.Sprint(p.name, map[bool]string{true: ", old slot", false: ", new slot"}[slot == before])]++
		if (counts["cuts"]+1)%20 == 0 {
			t.Log(counts["cuts"]+1, "cuts so far")
		}
	}
	t.Log(counts)
	if denials := f.Denials(); len(denials) > 0 {
		t.Error(denials)
	}
}
