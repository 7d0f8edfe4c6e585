package test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/keytest"
)

var releasedFlag = flag.String("released", "", "the seinit `program` of the last release, for TestUpgrade")

// TestUpgrade takes a release device that the last release has flashed, and that only adb over TCP reaches, through updates of today's.
func TestUpgrade(t *testing.T) {
	if *releasedFlag == "" {
		t.Skip("`make test-upgrade` runs it")
	}
	for board, machine := range map[string]string{"qemu-arm64": "qemu-system-aarch64 -M virt -cpu cortex-a76", "udoo": "qemu-system-arm -M virt,highmem=off -cpu cortex-a15"} {
		t.Run(board, func(t *testing.T) {
			t.Parallel()
			guesttest.Image(t, board)
			upgrade(t, board, strings.Fields(machine))
		})
	}
}

func upgrade(t *testing.T, board string, emulator []string) {
	adb, dir, today := adbtest.Start(t), t.TempDir(), guesttest.Seinit(t)
	overlay := writeFiles(t, t.TempDir(), map[string]string{"vendor/build.prop": "ro.config.trial_settle=2\n", "vendor/etc/netcfg.conf": "eth0 dhcp\n"})
	flags := []string{"--board", board, "--avb-key", keytest.Own().File(t), "--ab", "--release", "--adb-key", adb.Key, "--overlay", overlay, "--no-check"}
	run := func(pattern, program string, args ...string) {
		t.Helper()
		if r := adb.Run(t, "", program, args...); !regexp.MustCompile(pattern).MatchString(fmt.Sprint(r.Stdout, r.Stderr, "status ", r.Status)) {
			t.Fatalf("%q: got %+v, want %s", args, r, pattern)
		}
	}
	pack := func(pattern, program, name string, more ...string) {
		t.Helper()
		run(pattern, program, slices.Concat([]string{"ota", "-o", dir + "/" + name}, flags, more)...)
	}
	const ok = "status 0$"
	run(ok, *releasedFlag, slices.Concat([]string{"build", "-o", dir + "/v1"}, flags)...)
	pack("--allow debug\nstatus 1", today, "v2.ota", "--version", "2", "--from", dir+"/v1", "--release=false")
	pack(ok, today, "v2.ota", "--version", "2", "--from", dir+"/v1", "--trust-key", keytest.Other().File(t))
	pack(ok, today, "v3.ota", "--version", "3", "--sign-key", keytest.Other().File(t), "--allow", "no-trust-keys")
	pack(ok, *releasedFlag, "old-debug.ota", "--version", "4", "--release=false")
	pack(ok, *releasedFlag, "old.ota", "--version", "4")

	// Today's image also goes on such a card with its /data kept.
	run(ok, "cp", "--sparse=always", dir+"/v1/disk.img", dir+"/card")
	run(ok, "truncate", "-s", "2G", dir+"/card")
	run(ok, today, slices.Concat([]string{"build", "-o", dir + "/new"}, flags)...)
	run(ok, today, "flash", "--yes", "--keep-data", dir+"/new", dir+"/card")

	address := fmt.Sprint("127.0.0.1:", adbtest.FreePort(t))
	ctx, stop := context.WithCancel(t.Context())
	args := append(append(emulator[1:], strings.Fields("-no-reboot -smp 2 -m 512 -nodefaults -display none -device virtio-blk-device,drive=d -device virtio-net-device,netdev=n")...),
		"-serial", "file:"+dir+"/console", "-bios", dir+"/v1/u-boot.bin", "-dtb", dir+"/v1/qemu.dtb",
		"-drive", "if=none,id=d,format=raw,file="+dir+"/v1/disk.img", "-netdev", "user,id=n,restrict=on,hostfwd=tcp:"+address+"-:5555")
	ended := make(chan error)
	go func() {
		// Each boot has a QEMU of its own. After a reset, QEMU 7.2 can take minutes to start a 32-bit kernel.
		var err error
		for err == nil {
			machine := adb.Command(ctx, emulator[0], args...)
			machine.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
			err = machine.Run()
		}
		ended <- err
	}()
	defer func() {
		stop()
		if err := <-ended; t.Failed() {
			t.Log("QEMU:", err)
			console := must(os.ReadFile(dir + "/console"))
			t.Logf("%s", console[max(0, len(console)-6000):])
		}
	}()
	await := func(state string) {
		t.Helper()
		adbtest.Eventually(t, state, func() bool {
			// A device that reboots does not hang up, so each question takes a new connection.
			const ask = `adb disconnect; timeout 10 adb connect "$0" && timeout 10 adb -s "$0" shell ota status`
			return strings.Contains(adb.Run(t, "", "sh", "-c", ask, address).Stdout, state)
		})
	}
	await("running: slot a, version 1, confirmed")
	run(ok, "adb", "-s", address, "shell", "setprop persist.debug.kept yes; echo kept >/data/local/tmp/file")
	run(ok, today, "update", "--adb", address, "--reboot", dir+"/v2.ota")
	await("running: slot b, version 2, confirmed")
	run("wrong key", today, "update", "--adb", address, dir+"/old.ota")
	run(ok, today, "update", "--adb", address, "--reboot", dir+"/v3.ota")
	await("running: slot a, version 3, confirmed")
	run(`\AEnforcing\nyes\nkept\n`, "adb", "-s", address, "shell", "getenforce; getprop persist.debug.kept; cat /data/local/tmp/file")
	run("it is a debug image", today, "update", "--adb", address, dir+"/old-debug.ota")
	run(ok, today, "update", "--adb", address, "--reboot", dir+"/old.ota")
	await("running: slot b, version 4, confirmed")
}
