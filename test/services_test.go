package test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/qemu"
)

// TestWholePackages runs these files in a guest.
func TestTheManualsCronIsTheOneThatIsRun(t *testing.T) {
	blocks := regexp.MustCompile("(?s)```\n# (\\S+/\\S+)\n(.*?)```").FindAllStringSubmatch(string(must(os.ReadFile("../docs/services.md"))), -1)
	if len(blocks) == 0 {
		t.Fatal("the page shows no files")
	}
	for _, block := range blocks {
		if !strings.Contains(string(must(os.ReadFile("testdata/packages/device/"+block[1]))), block[2]) {
			t.Errorf("%s differs from the manual's", block[1])
		}
	}
}

// msPerService boots a guest in which service i comes after service before(i), and times them until all are ready.
// The guest's clock counts instructions, so a busy host changes nothing.
func msPerService(b *testing.B, n int, before func(i int) int) float64 {
	const service = "service s%d /system/bin/busybox ash /vendor/etc/ready.sh\n    class many\n    seclabel u:r:shell:s0\n    reports_ready\n"
	rc, all := fmt.Sprintf(service, 0), "    after s0\n"
	for i := 1; i < n; i++ {
		rc += fmt.Sprintf(service+"    after s%d\n", i, before(i))
		all += fmt.Sprintf("    after s%d\n", i)
	}
	rc += "service last /system/bin/sleep 10000\n    class many\n    seclabel u:r:shell:s0\n" + all + "on property:debug.go=1\n    class_start many\n"
	img := guesttest.Image(b, "")
	img.Overlays = []string{texttest.Dir(b, map[string]string{
		"vendor/etc/init/many.rc": rc, "vendor/etc/ready.sh": `eval "exec $SEINIT_READY>&-"; kill -STOP $$`,
	})}
	ctx, cancel := qemu.WithTimeout(b.Context(), 5*time.Minute)
	defer cancel()
	m := must(qemu.Boot(ctx, qemu.Options{Image: img, MemoryMiB: 1024, Args: []string{"-icount", "shift=2"}}))
	defer m.Close()
	must(m.Run(ctx, "dmesg -n 4; setprop debug.go 1"))
	if err := m.WaitProp(ctx, "init.svc.last", "running"); err != nil {
		b.Fatal(err)
	}
	var first, last time.Duration
	var ready int
	out := must(m.Run(ctx, `getprop ro.boottime.s0; getprop ro.boottime.last; getprop | grep -c 'svc_ready\.s[0-9]*.: .1'`)).Stdout
	if _, err := fmt.Sscan(out, &first, &last, &ready); err != nil || ready != n || len(m.Denials()) > 0 {
		b.Fatalf("%d of %d services are ready: %v\n%s", ready, n, err, strings.Join(m.Denials(), "\n"))
	}
	return (last - first).Seconds() * 1000 / float64(n)
}

// BenchmarkManyServices reports a growth of 1 if a service among 1,000 costs what one among 100 does.
func BenchmarkManyServices(b *testing.B) {
	for shape, before := range map[string]func(i int) int{"chain": func(i int) int { return i - 1 }, "side-by-side": func(int) int { return 0 }} {
		b.Run(shape, func(b *testing.B) {
			var few, many []float64
			for b.Loop() {
				few, many = append(few, msPerService(b, 100, before)), append(many, msPerService(b, 1000, before))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(many), "ms/service")
			b.ReportMetric(median(many)/median(few), "growth")
		})
	}
}
