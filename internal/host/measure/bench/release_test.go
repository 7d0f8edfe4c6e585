package bench

import (
	"flag"
	"os/exec"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/instrument/benchmeter"
	"github.com/seinit/seinit/internal/testkit/guesttest"
)

var againstFlag = flag.String("against", "", "compare the default image with that of this other seinit `program`")

var (
	initStarts    = regexp.MustCompile(`\[ *([\d.]+)\] Run /init`)
	bootCompletes = regexp.MustCompile(`\[ *([\d.]+)\] init: processing action \(boot-completed\)`)
	anonymous     = regexp.MustCompile(`(?m)^Anonymous: +(\d+)`)
)

// sum adds up the numbers that a pattern finds.
func sum(b *testing.B, pattern *regexp.Regexp, text string) (total float64) {
	for _, m := range pattern.FindAllStringSubmatch(text, -1) {
		n, _ := strconv.ParseFloat(m[1], 64) // the patterns admit only numbers
		total += n
	}
	if total == 0 {
		b.Fatalf("no %s in\n%s", pattern, text)
	}
	return total
}

// BenchmarkDefaultImage runs two releases of seinit in turn, each with its own guest programs.
func BenchmarkDefaultImage(b *testing.B) {
	if *againstFlag == "" {
		b.Skip("needs -against")
	}
	programs := []string{guesttest.Seinit(b), *againstFlag}
	run := func(program string, args ...string) string {
		out, err := exec.Command(program, append([]string{"run"}, args...)...).CombinedOutput()
		if err != nil {
			b.Fatalf("%s: %v\n%s", program, err, out)
		}
		return string(out)
	}
	samples := []Samples{{}, {}}
	for _, program := range programs {
		run(program, "--", "true") // builds the image
	}
	for b.Loop() {
		for i, program := range programs {
			start := time.Now()
			run(program, "--", "true")
			took := time.Since(start)
			// With less memory the kernel makes no huge pages.
			out := run(program, "--memory", "1024", "--", `sleep 2; dmesg; for p in 1 $(pidof ueventd auditd logd); do cat /proc/$p/smaps_rollup; done`)
			for m, value := range map[benchmeter.Measure]float64{
				"run": took.Seconds(), boot: sum(b, bootCompletes, out) - sum(b, initStarts, out), "memory": sum(b, anonymous, out) / 1024,
			} {
				samples[i][m] = append(samples[i][m], value)
			}
		}
	}
	b.ReportMetric(0, "ns/op")
	for m, unit := range map[benchmeter.Measure]string{"run": "-s", boot: "-s", "memory": "-MiB"} {
		b.ReportMetric(median(samples[0][m]), string(m)+unit)
		b.ReportMetric(median(samples[0][m])/median(samples[1][m]), string(m)+"-ratio")
	}
}
