package bench

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/seinit/seinit/internal/instrument/benchmeter"
)

// A row is a line of the report. A limit of 0 is none.
type row struct {
	title           string
	measure         benchmeter.Measure
	atMost, atLeast float64
}

// The rates of sets, whose target is set by the server that does no work.
var setRates = []row{
	{title: "Property sets per second, one client", measure: benchmeter.SetsByOne},
	{title: "Property sets per second, eight clients", measure: benchmeter.SetsByEight},
}

func (r *Results) comparison() []row {
	rows := []row{
		{"From exec to the boot trigger, ms", boot, 0.35, 0},
		{fmt.Sprintf("  with a minimal rc file, the fastest of %d, ms", r.MinimalRuns), minimalBoot, 0.33, 0},
		{"Wait for coldboot, ms", coldboot, 0.28, 0},
	}
	for _, p := range []struct {
		name   string
		memory benchmeter.Measure
		target float64
	}{{"init", benchmeter.InitMemory, 1.3}, {"ueventd", benchmeter.UeventdMemory, 0}, {"vendor_init", benchmeter.VendorMemory, 0}} {
		rows = append(rows,
			row{"Anonymous memory of " + p.name + " after the sets and starts, KiB", p.memory.Anonymous().Worked(), p.target, 0},
			row{"Resident memory of " + p.name + ", KiB", p.memory, 0, 0},
			row{"  of which anonymous (heap and stacks), KiB", p.memory.Anonymous(), p.target, 0},
			row{"  after the sets and starts below, KiB", p.memory.Worked(), 0, 0},
		)
	}
	return slices.Concat(rows, setRates, []row{
		{"Slowest set while a client stalls, ms", benchmeter.StalledSet, 0.05, 0},
		{fmt.Sprintf("Starting %d services, ms", benchmeter.Services), benchmeter.StartServices, 0.8, 0},
		{fmt.Sprintf("Processor time of init in %v idle, ms", r.Idle), benchmeter.InitIdle, 0, 0},
		{fmt.Sprintf("Processor time of ueventd in %v idle, ms", r.Idle), benchmeter.UeventdIdle, 0, 0},
	})
}

func (r *Results) growth() (rows []row) {
	grows := []benchmeter.Measure{boot, coldboot, benchmeter.InitMemory, benchmeter.UeventdMemory, benchmeter.StartServices}
	for _, row := range r.comparison() {
		if slices.Contains(grows, row.measure) {
			row.atMost = Scale
			rows = append(rows, row)
		}
	}
	return append(rows, row{"Properties that the shell can read", benchmeter.Properties, 0, 0})
}

func (r *Results) ceiling() (rows []row) {
	for _, rate := range setRates {
		rate.atLeast = 0.7
		rows = append(rows, rate)
	}
	return rows
}

// Write prints the results as tables.
func (r *Results) Write(w io.Writer) error {
	out := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprintf(out, "Median (least-most) of %d boots of each system, in turn, in QEMU: %s.\n\n", r.Runs, r.Machine)
	table(out, r.comparison(), "seinit", r.Ours, "Peer", r.Peer)
	fmt.Fprintln(out)
	table(out, r.growth(), fmt.Sprintf("%d times the configuration", Scale), r.Scaled, "Once", r.Ours)

	fmt.Fprintln(out, "\nThe floor\tKernel alone\tShare of seinit's boot")
	for _, row := range []row{
		{title: "Loading the policy, ms", measure: benchmeter.PolicyLoad},
		{title: "Emitting a uevent for every device, ms", measure: benchmeter.Uevents},
	} {
		values := r.Floor[row.measure]
		fmt.Fprintf(out, "%s\t%s\t%.0f%%\n", row.title, row.summary(values), 100*median(values)/median(r.Ours[boot]))
	}
	fmt.Fprintln(out)
	table(out, r.ceiling(), "seinit", r.Ours, "A server that does no work", r.Floor)
	return out.Flush()
}

func table(out io.Writer, rows []row, name string, samples Samples, baseName string, base Samples) {
	if base == nil {
		fmt.Fprintf(out, "Measure\t%s\n", name)
	} else {
		fmt.Fprintf(out, "Measure\t%s\t%s\tRatio\tTarget\n", name, baseName)
	}
	for _, row := range rows {
		cells := []string{row.title, row.summary(samples[row.measure])}
		if base != nil {
			ratio, verdict := row.judge(row.figure(samples[row.measure]), row.figure(base[row.measure]))
			cells = append(cells, row.summary(base[row.measure]), ratio, verdict)
		}
		fmt.Fprintln(out, strings.Join(cells, "\t"))
	}
}

func (r row) judge(value, base float64) (ratio, verdict string) {
	if base == 0 {
		return "-", "-"
	}
	q := value / base
	ratio = fmt.Sprintf("%.2f", q)
	if q < 0.1 {
		ratio = fmt.Sprintf("%.3f", q)
	}
	outcome := map[bool]string{true: "met", false: "MISSED"}
	switch {
	case r.atMost != 0:
		return ratio, fmt.Sprintf("at most %g: %s", r.atMost, outcome[q <= r.atMost])
	case r.atLeast != 0:
		return ratio, fmt.Sprintf("at least %g: %s", r.atLeast, outcome[q >= r.atLeast])
	}
	return ratio, "-"
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// figure is the one number that stands for all boots.
func (r row) figure(values []float64) float64 {
	if r.measure == minimalBoot {
		return slices.Min(values)
	}
	return median(values)
}

func (r row) summary(values []float64) string {
	digits := 0
	if r.figure(values) < 10 {
		digits = 1
	}
	return fmt.Sprintf("%.*f (%.*f-%.*f)", digits, r.figure(values), digits, slices.Min(values), digits, slices.Max(values))
}
