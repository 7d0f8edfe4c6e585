package tracereport

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/timeline"
)

const sample = `[    1.0] Booting
[    3.1] trace: stage 1000000 1400000 second stage
[    3.1] trace: step 1000000 1100000 rc files
<27>[    3.1] trace: action 1100000 1150000 init (/init.rc:1)
[    3.1] trace: command 1100000 1150000 write /x "<script>&]]>"
sh# [    3.1] trace: action 1150000 1400000 boot (/init.rc:9)
[    3.1] trace: service 1160000 1200000 once
[    3.1] trace: service 1170000 1400000 daemon
[    3.1] trace: end 7
`

func TestTables(t *testing.T) {
	trace, lost, err := Parse(sample)
	if err != nil || lost != 0 {
		t.Fatal(lost, err)
	}
	var out strings.Builder
	if err := trace.WriteTables(&out, 1); err != nil {
		t.Fatal(err)
	}
	const want = `Init started 1000.0 ms after the kernel. The trace covers the next 400.0 ms.

   At, ms  Took, ms  Share  Stages
      0.0     400.0 100.0%  second stage
      0.0     100.0  25.0%    rc files

   At, ms  Took, ms  Share  Slowest of 2 actions
    150.0     250.0  62.5%  boot (/init.rc:9)

   At, ms  Took, ms  Share  Slowest of 1 commands
    100.0      50.0  12.5%  write /x "<script>&]]>"

   At, ms  Took, ms  Share  Slowest of 1 services that ended
    160.0      40.0  10.0%  once
`
	if out.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &out, want)
	}
}

func TestDamagedLogs(t *testing.T) {
	const span = "trace: stage 1 2 a\n"
	for _, c := range []struct {
		log, err    string
		spans, lost int
	}{
		{log: "hello\n", err: "holds no trace"},
		{log: span, err: "ends in the middle"},
		{log: "\ntrace: stage 2 1 a\n", err: "line 2: the span ends before"},
		{log: strings.Repeat(span, timeline.MaxSpans+1), err: "limit of 50000"},
		{log: span + "trace: end 3\n", spans: 1, lost: 2},
		{log: span + sample, spans: 7},
		{log: sample + span + "trace: end 1\n" + span, spans: 1},
	} {
		trace, lost, err := Parse(c.log)
		if len(trace) != c.spans || lost != c.lost || (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) {
			t.Errorf("%.40q: %d spans, %d lost, %v", c.log, len(trace), lost, err)
		}
	}
}

// checkOutputs checks that the picture is XML with a bar for every span that has
// a row, and that Perfetto's file has every span, with none astride another.
func checkOutputs(t interface{ Fatalf(string, ...any) }, trace Trace) {
	var picture, events bytes.Buffer
	if err := errors.Join(trace.WriteTables(io.Discard, 3), trace.WriteSVG(&picture), trace.WritePerfetto(&events)); err != nil {
		t.Fatalf("%v", err)
	}
	bars := 0
	for d := xml.NewDecoder(&picture); ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			t.Fatalf("the picture: %v", err)
		}
		if e, ok := token.(xml.StartElement); ok && e.Name.Local == "title" {
			bars++
		} else if ok && !slices.Contains([]string{"svg", "rect", "text", "path"}, e.Name.Local) {
			t.Fatalf("a name became the element %s", e.Name.Local)
		}
	}
	if bars < len(trace)-len(trace.of(timeline.Command)) {
		t.Fatalf("%d bars for %v", bars, trace)
	}
	var file struct{ TraceEvents []event }
	if err := json.Unmarshal(events.Bytes(), &file); err != nil {
		t.Fatalf("%v", err)
	}
	all := slices.DeleteFunc(file.TraceEvents, func(e event) bool { return e.Phase != "X" })
	if len(all) != len(trace) {
		t.Fatalf("%d events for %d spans", len(all), len(trace))
	}
	for _, a := range all {
		for _, b := range all {
			if end := a.Start + a.Length; a.Thread == b.Thread && a.Start < b.Start && b.Start < end && end < b.Start+b.Length {
				t.Fatalf("%v lies astride %v", b, a)
			}
		}
	}
}

func TestWhatInitRecordsIsShown(t *testing.T) {
	kinds := []timeline.Kind{timeline.Stage, timeline.Step, timeline.Action, timeline.Command, timeline.Service}
	names := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"<a>", "x\ntrace: end 0", "] trace: end 1", "\xff\x1b[2J"}))
	rapid.Check(t, func(t *rapid.T) {
		var r timeline.Recorder
		count := rapid.IntRange(1, 20).Draw(t, "count")
		for range count {
			start := time.Duration(rapid.IntRange(1, 50).Draw(t, "start")) * time.Millisecond
			end := start + time.Duration(rapid.IntRange(0, 50).Draw(t, "length"))*time.Millisecond
			r.Add(timeline.Span{Kind: rapid.SampledFrom(kinds).Draw(t, "kind"), Name: names.Draw(t, "name"), Start: start, End: end})
		}
		var log bytes.Buffer
		r.Flush(klog.New("init", &log))
		trace, lost, err := Parse(log.String())
		if err != nil || lost != 0 || len(trace) != count {
			t.Fatalf("%d of %d spans, %d lost, %v", len(trace), count, lost, err)
		}
		checkOutputs(t, trace)
	})
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Add("trace: step 0 999999999999999 x\ntrace: end 1")
	f.Fuzz(func(t *testing.T, log string) {
		if trace, _, err := Parse(log); err == nil {
			checkOutputs(t, trace)
		}
	})
}
