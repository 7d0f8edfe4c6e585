// Package timeline records where a boot's time goes, and hands the record to a
// host through the kernel log.
package timeline

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

// Param, as androidboot.init_trace=1, switches recording on.
const Param = "init_trace"

// Kind says what a span measures.
type Kind string

// The kinds. A command lies within its action, and a step within its stage.
const (
	Stage   Kind = "stage"
	Step    Kind = "step"
	Action  Kind = "action"
	Command Kind = "command"
	Service Kind = "service" // from its start to its exit, or to the end of the record
)

// MaxSpans is how many a Recorder keeps.
const MaxSpans = 50000

// Span is a stretch of time, counted from the kernel's start.
type Span struct {
	Kind       Kind
	Name       string
	Start, End time.Duration
}

// Now returns the time since the kernel started, suspension included.
func Now() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts)
	return time.Duration(ts.Nano())
}

// Recorder collects spans. A nil Recorder drops them. It is safe for concurrent use.
type Recorder struct {
	mu      sync.Mutex
	spans   []Span
	flushed bool
}

// Add records a span, and returns its index, or -1 if it was dropped.
func (r *Recorder) Add(s Span) int {
	if r == nil {
		return -1
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.flushed || len(r.spans) == MaxSpans {
		return -1
	}
	r.spans = append(r.spans, s)
	return len(r.spans) - 1
}

// Begin starts a span, and returns the function that ends it.
func (r *Recorder) Begin(kind Kind, name string) (end func()) {
	if r == nil {
		return func() {}
	}
	i := r.Add(Span{kind, name, Now(), 0})
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if i >= 0 && !r.flushed {
			r.spans[i].End = Now()
		}
	}
}

// Step records a call of run as a step.
func (r *Recorder) Step(name string, run func()) {
	defer r.Begin(Step, name)()
	run()
}

// Flush ends the recording and logs it, once: a line "trace: KIND START END NAME"
// for each span, in microseconds, and then "trace: end COUNT".
func (r *Recorder) Flush(log *klog.Logger) {
	if r == nil {
		return
	}
	r.mu.Lock()
	spans, again := r.spans, r.flushed
	r.spans, r.flushed = nil, true
	r.mu.Unlock()
	if again {
		return
	}
	now := Now()
	log = log.Tagged("trace") // as errors, which reach even a quiet console
	for _, s := range spans {
		if s.End == 0 {
			s.End = now
		}
		log.Errorf("%s %d %d %.200s", s.Kind, s.Start.Microseconds(), s.End.Microseconds(), s.Name)
	}
	log.Errorf("end %d", len(spans))
}
