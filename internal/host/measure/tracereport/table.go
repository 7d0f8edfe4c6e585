package tracereport

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/seinit/seinit/internal/linux/timeline"
)

// WriteTables prints the stages in their order, and of the actions, commands
// and services that ended the top slowest each.
func (t Trace) WriteTables(w io.Writer, top int) error {
	out := bufio.NewWriter(w)
	start, end := t.bounds()
	fmt.Fprintf(out, "Init started %s ms after the kernel. The trace covers the next %s ms.\n", milliseconds(start), milliseconds(end-start))
	table := func(title string, spans Trace) {
		if len(spans) > 0 {
			fmt.Fprintf(out, "\n%9s %9s %6s  %s\n", "At, ms", "Took, ms", "Share", title)
		}
		for _, s := range spans {
			if s.Kind == timeline.Step {
				s.Name = "  " + s.Name
			}
			share := 100 * float64(length(s)) / float64(end-start)
			fmt.Fprintf(out, "%9s %9s %5.1f%%  %s\n", milliseconds(s.Start-start), milliseconds(length(s)), share, s.Name)
		}
	}
	slowest := func(what string, spans Trace) {
		slices.SortStableFunc(spans, func(a, b timeline.Span) int { return cmp.Compare(length(b), length(a)) })
		table(fmt.Sprintf("Slowest of %d %s", len(spans), what), spans[:min(top, len(spans))])
	}
	table("Stages", t.of(timeline.Stage, timeline.Step))
	slowest("actions", t.of(timeline.Action))
	slowest("commands", t.of(timeline.Command))
	slowest("services that ended", slices.DeleteFunc(t.of(timeline.Service), func(s timeline.Span) bool { return s.End == end }))
	return out.Flush()
}
