package tracereport

import (
	"encoding/json"
	"io"
	"time"

	"github.com/seinit/seinit/internal/linux/timeline"
)

// An event is one of the Trace Event Format. Times are in microseconds.
type event struct {
	Name     string            `json:"name"`
	Category timeline.Kind     `json:"cat,omitempty"`
	Phase    string            `json:"ph"`
	Start    int64             `json:"ts"`
	Length   int64             `json:"dur"`
	Process  int               `json:"pid"`
	Thread   int               `json:"tid"`
	Args     map[string]string `json:"args,omitempty"`
}

// WritePerfetto writes the JSON that Perfetto and chrome://tracing open.
func (t Trace) WritePerfetto(w io.Writer) error {
	events := []event{{Name: "process_name", Phase: "M", Process: 1, Thread: 1, Args: map[string]string{"name": "init"}}}
	thread := 0
	track := func(name string, spans Trace) {
		for _, lane := range spans.lanes() {
			thread++
			events = append(events, event{Name: "thread_name", Phase: "M", Process: 1, Thread: thread, Args: map[string]string{"name": name}})
			for _, s := range lane {
				events = append(events, event{s.Name, s.Kind, "X", s.Start.Microseconds(), length(s).Microseconds(), 1, thread, nil})
			}
		}
	}
	track("stages", t.of(timeline.Stage, timeline.Step))
	track("actions", t.of(timeline.Action, timeline.Command))
	for _, runs := range t.services() {
		track(runs[0].Name, runs)
	}
	return json.NewEncoder(w).Encode(map[string][]event{"traceEvents": events})
}

// lanes shares the spans out so that in each lane any two are apart or one
// holds the other, which the format demands of a thread.
func (t Trace) lanes() (lanes []Trace) {
	var open [][]time.Duration // for each lane, the ends of the spans that hold the next
	for _, s := range t {
		for i := 0; ; i++ {
			if i == len(lanes) {
				lanes, open = append(lanes, nil), append(open, nil)
			}
			for n := len(open[i]); n > 0 && open[i][n-1] <= s.Start; n-- {
				open[i] = open[i][:n-1]
			}
			if n := len(open[i]); n == 0 || s.End <= open[i][n-1] {
				lanes[i], open[i] = append(lanes[i], s), append(open[i], s.End)
				break
			}
		}
	}
	return lanes
}

// services returns the runs of each service, in the order of their first starts.
func (t Trace) services() (all []Trace) {
	index := map[string]int{}
	for _, s := range t.of(timeline.Service) {
		if _, seen := index[s.Name]; !seen {
			index[s.Name], all = len(all), append(all, nil)
		}
		all[index[s.Name]] = append(all[index[s.Name]], s)
	}
	return all
}
