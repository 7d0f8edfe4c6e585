// Package tracereport reads the timeline that init leaves in the kernel log, and shows
// it as tables, as a picture and in a form that Perfetto opens.
package tracereport

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/linux/timeline"
)

// A Trace is the spans of one boot, by their start, with the longer first.
type Trace []timeline.Span

// The digits are few enough that no time overflows.
var (
	spanLine = regexp.MustCompile(`(?:^|[\]>:] ?)trace: (stage|step|action|command|service) (\d{1,15}) (\d{1,15}) (.*)`)
	endLine  = regexp.MustCompile(`(?:^|[\]>:] ?)trace: end (\d{1,9})\s*$`)
)

// IsEnd reports whether a line of the log closes a trace.
func IsEnd(line string) bool { return endLine.MatchString(line) && !spanLine.MatchString(line) }

// Parse returns the last whole trace in a log. lost is the number of its spans
// that the log lacks, as when the kernel's buffer has wrapped.
func Parse(log string) (t Trace, lost int, err error) {
	var open Trace
	number := 0
	for line := range strings.Lines(log) {
		if number++; !strings.Contains(line, "trace: ") {
			continue
		}
		if m := spanLine.FindStringSubmatch(line); m != nil {
			s := timeline.Span{Kind: timeline.Kind(m[1]), Start: microseconds(m[2]), End: microseconds(m[3]), Name: printable.Quote(strings.TrimSpace(m[4]))}
			if s.End < s.Start {
				return nil, 0, fmt.Errorf("line %d: the span ends before it starts", number)
			}
			if open = append(open, s); len(open) > timeline.MaxSpans {
				return nil, 0, fmt.Errorf("line %d: more than the limit of %d spans", number, timeline.MaxSpans)
			}
		} else if m := endLine.FindStringSubmatch(line); m != nil {
			count, _ := strconv.Atoi(m[1]) // the pattern admits only numbers
			// Any more are of an earlier boot that was cut short.
			t, lost, open = open[max(0, len(open)-count):], max(0, count-len(open)), nil
		}
	}
	switch {
	case len(t) == 0 && len(open) > 0:
		return nil, 0, errors.New("the log ends in the middle of the trace")
	case len(t) == 0:
		return nil, 0, fmt.Errorf("the log holds no trace: boot with androidboot.%s=1 printk.devkmsg=on", timeline.Param)
	}
	slices.SortStableFunc(t, func(a, b timeline.Span) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End)) })
	return t, lost, nil
}

func microseconds(digits string) time.Duration {
	n, _ := strconv.ParseInt(digits, 10, 64) // the pattern admits only numbers
	return time.Duration(n) * time.Microsecond
}

func (t Trace) of(kinds ...timeline.Kind) Trace {
	return slices.DeleteFunc(slices.Clone(t), func(s timeline.Span) bool { return !slices.Contains(kinds, s.Kind) })
}

// bounds returns the time from init's start to the end of the record.
func (t Trace) bounds() (start, end time.Duration) {
	for _, s := range t {
		end = max(end, s.End)
	}
	return t[0].Start, max(end, t[0].Start+time.Microsecond)
}

func length(s timeline.Span) time.Duration { return s.End - s.Start }

func milliseconds(d time.Duration) string { return strconv.FormatFloat(d.Seconds()*1000, 'f', 1, 64) }
