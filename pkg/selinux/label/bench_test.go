package label

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/pkg/source"
)

// cpuTime counts all threads, the collector's too. Unlike a clock, it stands still while others run.
func cpuTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t) // every Linux has it
	return time.Duration(t.Nano())
}

// Each round times both sides in turn. The medians are reported.
type rounds struct{ ours, theirs []float64 }

func (r *rounds) add(b *testing.B, ours time.Duration, theirs string) {
	ns, err := strconv.ParseFloat(theirs, 64)
	if err != nil {
		b.Fatal(err)
	}
	r.ours, r.theirs = append(r.ours, float64(ours)), append(r.theirs, ns)
}

func (r *rounds) report(b *testing.B, ops int) {
	median := func(s []float64) float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }
	b.ReportMetric(median(r.ours)/float64(ops), "ns/op")
	b.ReportMetric(median(r.theirs)/float64(ops), "libselinux-ns/op")
	b.ReportMetric(median(r.theirs)/median(r.ours), "times-as-fast")
}

// BenchmarkLookup asks Android 11's rules about every path that the corpus mentions.
func BenchmarkLookup(b *testing.B) {
	root, peer := corpus.Root(b, "android-11"), newPeer(b)
	c, _ := Load(root)
	_, paths := corpusPaths(b)
	lookups := []string{"time-lookups", strconv.Itoa(len(paths))}
	for _, path := range paths {
		lookups = append(lookups, query{typ: File}.mode(), path)
	}
	// libselinux compiles its patterns on first use, so only its second pass counts.
	request := slices.Concat([]string{"open", writeRules(b, joined(b, root))}, lookups, lookups)
	var r rounds
	for b.Loop() {
		start := cpuTime()
		for _, path := range paths {
			c.Lookup(path, File)
		}
		r.add(b, cpuTime()-start, peer.ask(b, request)[2])
	}
	r.report(b, len(paths))
}

// BenchmarkLoad reads Android 11's rules from a file and looks up one path. Each
// side does so twice in a row, and the second time counts. libselinux compiles
// rules as it tries them, so the path of the last literal rule is its best case.
func BenchmarkLoad(b *testing.B) {
	file, peer := writeRules(b, joined(b, corpus.Root(b, "android-11"))), newPeer(b)
	c, _ := Load(corpus.Root(b, "android-11"))
	paths := map[string]string{"typical": "/dev/null"}
	for _, rule := range c.Rules() {
		if rule.Literal && !strings.Contains(rule.Pattern, `\`) {
			paths["their-best"] = rule.Pattern
		}
	}
	for name, path := range paths {
		load := func() time.Duration {
			start := cpuTime()
			text, _ := source.ReadFile(file)
			c, _ := Parse(Source{file, text})
			if _, ok := c.Lookup(path, Any); !ok {
				b.Fatal("no label for", path)
			}
			return cpuTime() - start
		}
		b.Run(name, func(b *testing.B) {
			var r rounds
			for b.Loop() {
				load()
				r.add(b, load(), peer.ask(b, []string{"time-load", file, path, "time-load", file, path})[1])
			}
			r.report(b, 1)
		})
	}
}

// BenchmarkScale loads Android 11's rules once and ten times over, each copy with other paths.
func BenchmarkScale(b *testing.B) {
	c, _ := Load(corpus.Root(b, "android-11"))
	_, paths := corpusPaths(b)
	for _, copies := range []int{1, 10} {
		var text strings.Builder
		for n := range copies {
			for _, r := range c.Rules() {
				if slash := strings.IndexByte(r.Pattern[1:], '/') + 2; n > 0 {
					r.Pattern = fmt.Sprintf("%sv%d_%s", r.Pattern[:slash], n, r.Pattern[slash:])
				}
				text.WriteString(r.String() + "\n")
			}
		}
		b.Run(fmt.Sprint("load/x", copies), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				Parse(Source{"", text.String()})
			}
		})
		b.Run(fmt.Sprint("lookup/x", copies), func(b *testing.B) {
			scaled, _ := Parse(Source{"", text.String()})
			for i := 0; b.Loop(); i++ {
				scaled.Lookup(paths[i%len(paths)], File)
			}
		})
	}
}
