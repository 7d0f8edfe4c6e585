package test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/internal/host/updatefile"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/keytest"
	"github.com/seinit/seinit/qemu"
)

// throughUBoot returns arguments by which the loader of a verified image starts QEMU's -kernel, and checks
// nothing. writeTree is what PowerOn does first for that image, and has to be done for them.
func throughUBoot(b *testing.B, verified qemu.Image) (args []string, writeTree func()) {
	built, err := image.Build(b.Context(), guesttest.Options(verified))
	if err != nil {
		b.Fatal(err)
	}
	q, tree := built.Board.QEMU, filepath.Join(b.TempDir(), "control.dtb")
	machine := []string{"-M", q.Machine, "-cpu", q.CPU, "-smp", fmt.Sprint(q.CPUs), "-m", fmt.Sprint(q.MemoryMiB), "-nodefaults", "-display", "none", "-bios", built.Firmware}
	control := uboot.Control{Command: "qfw load ${kernel_addr_r} ${ramdisk_addr_r}; booti ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${fdt_addr}"}
	return []string{"-bios", built.Firmware, "-dtb", tree}, func() {
		if err := errors.Join(uboot.DumpTree(b.Context(), built.Board.Emulator(), machine, tree), control.Apply(tree, "", true)); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkVerifiedBoot's peer is the default image, started by the same U-Boot.
func BenchmarkVerifiedBoot(b *testing.B) {
	plain := guesttest.Image(b, "")
	verified := plain
	verified.AVBKey = keytest.Own().File(b)
	var kernelTimes [2][]float64
	boot := func(i int, opts qemu.Options) func() {
		m, err := qemu.New(b.Context(), opts)
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { _ = m.Close() })
		return func() {
			var seconds float64
			line, err := "", m.PowerOn(b.Context(), qemu.WaitNone)
			if err == nil {
				line, _, err = m.WaitLog(b.Context(), 0, func(line string) bool { return strings.Contains(line, "action (boot-completed)") })
			}
			if _, scanErr := fmt.Sscanf(line[strings.IndexByte(line, '[')+1:], "%f", &seconds); errors.Join(err, scanErr, m.CutPower()) != nil {
				b.Fatal(err, scanErr)
			}
			kernelTimes[i] = append(kernelTimes[i], seconds)
		}
	}
	args, writeTree := throughUBoot(b, verified)
	bootPlain := boot(1, qemu.Options{Image: plain, Args: args, Cold: true})
	race(b, func() {}, boot(0, qemu.Options{Image: verified, Cold: true}), func() { writeTree(); bootPlain() })
	b.ReportMetric(median(kernelTimes[0])/median(kernelTimes[1]), "ratio-from-kernel")
	b.ReportMetric(slices.Min(kernelTimes[0])/slices.Min(kernelTimes[1]), "fastest-from-kernel")
}

// BenchmarkInstall's peer is dd, from one slot to the other. The policy gives that to no domain, so the guest is permissive.
func BenchmarkInstall(b *testing.B) {
	f := newFielded(b, "qemu-arm64", false, 0, nil)
	f.check(f.PowerOn(b.Context(), qemu.WaitBoot))
	file := f.make("ota", 2, nil)
	f.adb.Must(b, "-s", f.connect(), "push", file, "/data/local/tmp/update")
	slot := must(updatefile.Open(f.make("build", 2, nil)))
	copies := fmt.Sprintf("c boot %d; c system %d; c vendor %d", slot.Hashes[0].Size>>20, slot.Trees[0].Size>>20, slot.Trees[1].Size>>20)
	f.expect("dmesg -n 1; setenforce 0", "")
	race(b, func() { f.expect("sync; echo 3 >/proc/sys/vm/drop_caches", "") },
		func() { f.expect("ota install --force /data/local/tmp/update", "will try it") },
		func() {
			f.expect("c() { dd if=/dev/block/slots/running/$1 of=/dev/block/slots/idle/$1 bs=1M count=$2 conv=fsync; }; "+copies, "records out")
		})
	var kib float64
	_, _ = fmt.Sscan(f.expect(`ota install --force /data/local/tmp/update >/dev/null &
		while grep VmHWM /proc/$!/status; do sleep 0.1; done 2>/dev/null | tail -n 1 | tr -dc 0-9`, `^\d+$`), &kib)
	b.ReportMetric(kib, "peak-KiB")
}
