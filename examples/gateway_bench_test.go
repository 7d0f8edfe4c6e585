package examples

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/product"
	"github.com/seinit/seinit/internal/testkit/guesttest"
)

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func gateway(b *testing.B) image.Options {
	file, err := product.Load("gateway")
	check(b, err)
	opts := guesttest.Options(guesttest.Image(b, ""))
	opts.Use(file, true)
	return opts
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkGatewayRebuild times the image that `seinit run` needs after an edit, with the packages and without.
func BenchmarkGatewayRebuild(b *testing.B) {
	whole, plain, edited := gateway(b), guesttest.Options(guesttest.Image(b, "")), b.TempDir()
	plain.Debian = whole.Debian
	var times [2][]float64
	rebuild := func() {
		for i, opts := range []image.Options{whole, plain} {
			check(b, image.WriteFiles(edited, map[string][]byte{filepath.Join("vendor", "etc", "edited"): []byte(time.Now().String())}))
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
