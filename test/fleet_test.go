package test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/keytest"
	"github.com/seinit/seinit/qemu"
)

const encrypted = "ro.crypto.key_program=/system/bin/qemu_data_key\n"

// TestFleet has a release device with an encrypted /data fetch a change of keys by itself, and wait for its daemon's leave to reboot.
func TestFleet(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	server := httptest.NewServer(http.FileServer(http.Dir(site)))
	t.Cleanup(server.Close)
	f := newFielded(t, "qemu-arm64", true, 0, map[string]string{
		"vendor/build.prop": quickTrial + encrypted + "ro.ota.url=http://127.0.0.1:8080/latest.ota\nro.ota.interval=1s\nota.hold=1\n",
		"vendor/etc/init/pump.rc": `service pump /system/bin/sh -c "ota status --json | grep -q installed && [ $$(getprop ota.progress) = 100 ] && setprop ota.hold 0"
    disabled
    oneshot
    user system
    group shell
    seclabel u:r:pump:s0
on property:debug.pump=go
    start pump
`,
		"sepolicy/pump.te": "type pump, domain;\ndomain_trans(init, shell_exec, pump)\nallow pump { shell_exec toolbox_exec system_file }:file rx_file_perms;\nuse_ota(pump)\n",
	})
	ctx, next := t.Context(), keytest.Other().File(t)
	v1, v2 := f.make("build", 1, nil), f.make("build", 2, nil, "--trust-key", next)
	pack := func(name string, more ...string) {
		f.seinit(append([]string{"ota", v2, "--avb-key", keytest.Own().File(t), "-o", site + "/" + name}, more...)...)
	}
	serve := func() {
		f.adb.Must(t, "-s", f.connect(), "reverse", "tcp:8080", fmt.Sprint("tcp:", server.Listener.Addr().(*net.TCPAddr).Port))
	}
	pack("latest-from-1.ota", "--from", v1)
	pack("latest.ota", "--sign-key", next) // which only the delta makes it trust
	f.check(f.PowerOn(ctx, qemu.WaitBoot))
	f.expect("echo kept >/data/local/tmp/file; getprop ro.crypto.state", "^encrypted")
	serve()
	f.check(f.WaitProp(ctx, "ota.result", "installed"))
	_, _ = f.Run(ctx, "setprop debug.pump go") // the reboot may cut it short
	_, err := f.WaitStop(ctx)
	f.check(errors.Join(err, f.PowerOn(ctx, qemu.WaitBoot)))
	serve()
	f.check(f.WaitProp(ctx, "ota.result", "nothing-to-do"))
	f.expect("cat /data/local/tmp/file; ota status; ota install http://127.0.0.1:8080/latest.ota; echo $?; ota install http://127.0.0.1:8080/latest-from-1.ota",
		`(?s)\Akept\nrunning: slot b, version 2, confirmed\n.*the update is what runs\n3\n.*wrong key`)
	if denials := f.Denials(); len(denials) > 0 {
		t.Error(denials)
	}
}

// TestLifePowerCuts cuts the power in a reset, in the first encrypted boot that follows it, and in a change of keys.
func TestLifePowerCuts(t *testing.T) {
	if *otaCuts == 0 {
		t.Skip("`make soak-ota` runs it")
	}
	t.Parallel()
	ctx, chance := t.Context(), rand.New(rand.NewPCG(*seedFlag, 2))
	f := newFielded(t, "qemu-arm64", false, 2**seedFlag+1, map[string]string{"vendor/build.prop": "ro.config.trial_settle=0.5\n" + encrypted})
	// An update that either key has signed hands over to the other.
	keys := []string{keytest.Own().File(t), keytest.Other().File(t)}
	var handOver []string
	for n, key := range keys {
		handOver = append(handOver, f.make("ota", 1, nil, "--sign-key", key, "--trust-key", keys[1-n]))
	}
	cutWithin := func(d time.Duration) {
		time.Sleep(time.Duration(chance.Int64N(int64(qemu.Scale(d)))))
		_ = f.CutPower() // it may be between two boots
	}
	background := func(text string) { f.expect("("+text+") >/dev/null 2>&1 &", "") }
	f.check(f.PowerOn(ctx, qemu.WaitBoot))
	counts := map[string]int{}
	for cut := range max(*otaCuts/4, 3) {
		f.expect("until ota status | grep -q '^running.*confirmed'; do sleep 0.2; done; echo kept >/data/local/tmp/file; setprop persist.debug.x kept; sync", `\A\z`)
		phase, want := [...]string{"the reset", "the first encrypted boot", "a change of keys"}[cut%3], "kept kept|"
		switch cut % 3 {
		case 0:
			background("factory-reset")
			cutWithin(time.Second)
		case 1:
			background("factory-reset")
			_, err := f.WaitStop(ctx)
			f.check(errors.Join(err, f.PowerOn(ctx, qemu.WaitNone)))
			f.waitLog("erasing /dev/block")
			cutWithin(1500 * time.Millisecond)
			want = ""
		case 2:
			address := f.connect()
			for _, file := range handOver { // the device trusts one of them
				f.adb.Must(t, "-s", address, "push", file, "/data/local/tmp/update")
				if strings.Contains(f.expect("head -c 100000 /data/local/tmp/update | ota install --force - 2>&1", "wrong key|cut short"), "cut short") {
					break
				}
			}
			f.expect("ota install --force /data/local/tmp/update", "will try it")
			f.check(errors.Join(f.PowerOff(ctx), f.PowerOn(ctx, qemu.WaitNone)))
			cutWithin(10 * time.Second)
			want = "kept kept"
		}
		f.check(f.PowerOn(ctx, qemu.WaitBoot))
		got := f.expect("getprop ro.crypto.state; getprop init.mount_error.data; echo $(cat /data/local/tmp/file 2>/dev/null; getprop persist.debug.x)", `\Aencrypted\n\n(`+want+`)\n\z`)
		counts[fmt.Sprint(phase, map[bool]string{true: ", all data", false: ", no data"}[strings.Contains(got, "kept")])]++
	}
	t.Log(counts)
}
