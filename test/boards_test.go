package test

import (
	"bytes"
	"encoding/binary"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

var boardsFlag = flag.Bool("boards", false, "run the long tests of the real boards")

func longBoardTest(t *testing.T, qemuVersion string) {
	t.Helper()
	if !*boardsFlag {
		t.Skip("`make test-boards` runs it")
	}
	guesttest.NeedQEMU(t, qemuVersion)
	t.Parallel()
}

// TestBoardCheck runs the script that the manual gives to a board's owner.
func TestBoardCheck(t *testing.T) {
	t.Parallel()
	for board, version := range map[string]string{"udoo": "", "rpi": "7.2", "bananapi-m2u": "8.1"} {
		t.Run(board, func(t *testing.T) {
			if version != "" {
				longBoardTest(t, version)
			} else {
				t.Parallel()
			}
			guesttest.Script(t, "../examples/board-check.txtar", board)
		})
	}
}

func TestBoardScripts(t *testing.T) {
	longBoardTest(t, "7.2")
	guesttest.Image(t, "udoo")
	guesttest.Scripts(t, "testdata/boards/*.txtar", "")
}

// fromCard replaces f's machine with one that has only a card, as `seinit flash` wrote it from build.
// Nothing is added to the card, and the emulator passes no arguments.
func (f *fielded) fromCard(board, build string, prepared qemu.Prepared, args ...string) {
	prepared.Disk = filepath.Join(f.TempDir(), "card")
	f.check(os.WriteFile(prepared.Disk, nil, 0o644))
	f.check(os.Truncate(prepared.Disk, 2<<30))
	f.seinit("flash", "--yes", build, prepared.Disk)
	f.check(f.Close())
	var err error
	f.Machine, err = qemu.New(f.Context(), qemu.Options{Image: qemu.Image{Board: board}, Prepared: &prepared, Forward: []qemu.Forward{{Guest: adb.Port}}, Args: args})
	if err != nil {
		f.Fatal(err)
	}
}

// flipRamdisk alters a byte of the ramdisk in a slot's boot partition, which is as in build.
func (f *fielded) flipRamdisk(build, slot string) {
	f.check(f.Corrupt("boot_"+slot, int64(bytes.LastIndex(must(os.ReadFile(build+"/boot.img")), []byte("TRAILER!!!\x00")))))
}

func (f *fielded) logged(texts ...string) {
	f.Helper()
	for _, text := range texts {
		if !slices.ContainsFunc(f.Machine.Log(), func(line string) bool { return strings.Contains(line, text) }) {
			f.Errorf("the log lacks %q:\n%s", text, strings.Join(f.Machine.Log(), "\n"))
		}
	}
}

// TestBananaPiCard stands nearest to hardware: QEMU emulates all from the boot ROM on.
func TestBananaPiCard(t *testing.T) {
	longBoardTest(t, "8.1")
	const board = "bananapi-m2u"
	f := newFielded(t, board, false, 0, map[string]string{"vendor/build.prop": quickTrial, "vendor/etc/netcfg.conf": "eth0 dhcp\n"})
	ctx, v1 := t.Context(), f.make("build", 1, nil)
	// The loader arms a watchdog of 16 s, so the guest's clock follows its instructions, and not the host's load.
	f.fromCard(board, v1, qemu.Prepared{}, "-icount", "shift=1")
	f.check(f.PowerOn(ctx, qemu.WaitBoot))
	f.logged("U-Boot SPL 20", "Starting kernel")
	f.expect("getenforce; getprop ro.serialno; ota status", `\AEnforcing\n[0-9a-f]{16}\nrunning: slot a, version 1, confirmed`)

	f.seinit("update", "--adb", f.connect(), f.make("ota", 2, nil, "--from", v1))
	f.check(f.Reboot(ctx, ""))
	f.waitLog("slot b is confirmed")

	f.rollBackAHang(t, f.make("build", 2, nil))
}

// rollBackAHang gives slot b, which runs base, an update that hangs before any driver has loaded. Only the loader's watchdog can end that.
func (f *fielded) rollBackAHang(t *testing.T, base string) {
	hang := t.TempDir()
	goBuildFor(t, "arm", hang+"/ramdisk/init", "./testdata/hang")
	f.seinit("update", "--adb", f.connect(), f.make("ota", 3, nil, "--overlay", hang, "--from", base))
	f.check(f.PowerOff(t.Context()))
	ctx, cancel := qemu.WithTimeout(t.Context(), 10*time.Minute)
	defer cancel()
	f.check(f.PowerOn(ctx, qemu.WaitNone))
	stop, err := f.WaitStop(ctx)
	f.check(err)
	if f.logged("Run /init as init process"); stop != qemu.Rebooted {
		t.Errorf("the trial ended with %s", stop)
	}
	f.check(f.PowerOn(ctx, qemu.WaitBoot))
	f.expect("ota status", `running: slot b.*\nidle: slot a, version 3, rolled back: it never reached init`)
	if denials := f.Denials(); len(denials) > 0 {
		t.Error(denials)
	}
}

// TestUDOOLoader runs the U-Boot of a release card, with what patchForSabreLite changes, and without its SPL.
func TestUDOOLoader(t *testing.T) {
	longBoardTest(t, "10.0")
	// QEMU puts the card on another SD host, and stops a transfer that begins on a multiple of 512 KiB.
	board := writeFiles(t, t.TempDir(), map[string]string{
		"board.toml": `format = 1
extends = "udoo"
uboot.setup = "setenv kernel_addr_r 0x12000200; setenv ramdisk_addr_r 0x13000200; setenv fdt_addr_r 0x18000200"
add = { append = "androidboot.console_shell=1 maxcpus=2", kernel.device_tree_overlays = ["host.dts"] }`,
		"host.dts": `/dts-v1/; /plugin/; &{/soc/bus@2100000/mmc@219c000} { status = "okay"; non-removable; };`,
	})
	f := newFielded(t, board, true, 0, map[string]string{"vendor/build.prop": quickTrial, "vendor/etc/netcfg.conf": "eth0 dhcp\n"})
	v1, loader := f.make("build", 1, nil), filepath.Join(t.TempDir(), "u-boot")
	f.check(os.WriteFile(loader, patchForSabreLite(t, v1+"/disk.img"), 0o644))
	f.fromCard(board, v1, qemu.Prepared{}, "-smp", "4", "-device", "loader,force-raw=on,addr=0x17800000,cpu-num=0,file="+loader,
		"-device", "loader,addr=0x910000,data=0x831a0000,data-len=4") // a memory controller with 1 GiB
	f.flipRamdisk(v1, "a")
	f.check(f.PowerOn(t.Context(), qemu.WaitBoot))
	f.logged("Board: Udoo Quad", "seinit: /ramdisk.img of boot_a is damaged", "Machine model: Udoo i.MX6 Quad")
	if log := strings.Join(f.Machine.Log(), "\n"); strings.Contains(log, "Hit any key") {
		t.Error(log)
	}
	f.rollBackAHang(t, v1)
}

// patchForSabreLite returns a card's U-Boot, changed to suit what QEMU lacks.
func patchForSabreLite(t *testing.T, card string) []byte {
	le, be, image := binary.LittleEndian, binary.BigEndian, make([]byte, 0xc0000-0x11400)
	disk := must(os.Open(card))
	defer disk.Close()
	must(disk.ReadAt(image, 0x11400))
	code := image[64:][:be.Uint32(image[12:])]
	replace := func(old, with []byte) {
		if bytes.Count(code, old) != 1 {
			t.Fatalf("this U-Boot has %x %d times", old, bytes.Count(code, old))
		}
		copy(code[bytes.Index(code, old):], with)
	}
	replace(le.AppendUint32(nil, 0x21b0000), le.AppendUint32(nil, 0x910000))             // the memory controller, to on-chip RAM
	replace(be.AppendUint64(nil, 0x2198000<<32|0x4000), be.AppendUint32(nil, 0x219c000)) // the SD host
	// The driver, which is around this constant, turns that host's clock on where it would reset it.
	driver := bytes.Index(code, le.AppendUint32(nil, 0x20007809))
	for at := driver - 2048; at < driver+2048; at += 2 {
		if instruction := le.Uint32(code[at:]); instruction&0xf0ff_fff0 == 0x5088_f040 { // orr with 0x11000000
			le.PutUint32(code[at:], instruction&0x0f00_ffff|0xf<<16)
		}
	}
	return code
}

// TestRaspberryPiUpdate goes through Debian's U-Boot, on a release card.
func TestRaspberryPiUpdate(t *testing.T) {
	longBoardTest(t, "7.2")
	f := newFielded(t, "rpi", true, 0, map[string]string{"vendor/build.prop": quickTrial})
	ctx, v1 := t.Context(), f.make("build", 1, nil)
	f.flipRamdisk(v1, "a")
	f.check(f.PowerOn(ctx, qemu.WaitBoot))
	f.logged("seinit: /ramdisk.img of boot_a is damaged", "Machine model: Raspberry Pi 3 Model B")
	f.expect("getenforce; ota status", `\AEnforcing\nrunning: slot b, version 1, in use because`)
	f.push(f.make("ota", 2, nil, "--from", v1))
	f.expect("ota install /data/local/tmp/update", "the next boot will try it")
	f.check(f.Reboot(ctx, ""))
	f.waitLog("slot a is confirmed")
	if denials := f.Denials(); len(denials) > 0 {
		t.Error(denials)
	}
}
