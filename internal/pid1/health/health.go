// Package health judges whether a boot under something new, such as a policy or
// a system slot, is good enough to keep it. It stores nothing: whoever begins a
// trial records it first, and takes a trial that never passed for a failed one.
package health

import (
	"slices"
	"sync"
	"time"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

const (
	// period is the time between two looks at the system during a trial. At other times nothing runs.
	period = 250 * time.Millisecond
	// answerWait is how long the supervisor may be busy before it counts as stuck.
	answerWait = 10 * time.Second
)

// Config connects a Judge to the rest of init.
type Config struct {
	Log      *klog.Logger
	Property func(name string) string
	Vitals   func() supervisor.Vitals
	Failures func() []supervisor.Failure
	// Functions is Look, for this device.
	Functions func() (working, excused []Function)
	// Reboot ends the boot because a trial has failed. It must not block, and the shutdown must call Close.
	Reboot func(cause string)
}

// A Trial is something new under which the system runs. Its functions may wait
// for a disk. One that is already under way when the trial is ended runs on.
type Trial struct {
	// Name is for the log, as in "the policy update".
	Name string
	// Baseline is what Judge.Baseline returned when it was installed, or "" if that is not known.
	Baseline string
	// Waiting hears what the trial needs next, each time that changes.
	Waiting func(what string)
	// Passed is called once the system has proved healthy, unless the owner confirms by hand.
	Passed func()
	// Lost is called if the system shuts down, for whatever cause, while the trial is open.
	Lost func(cause string)
}

// A Judge watches any number of trials. It is safe for concurrent use.
type Judge struct {
	Config

	mu     sync.Mutex
	open   []*Trial
	closed bool
}

// New returns a Judge. It looks at nothing until a trial begins.
func New(config Config) *Judge { return &Judge{Config: config} }

// Booted reports whether the boot has completed.
func (j *Judge) Booted() bool { return j.Property("sys.boot_completed") == "1" }

// Begin starts a trial. Calling end closes it with no verdict, as when it is confirmed by hand or replaced.
func (j *Judge) Begin(t Trial) (end func()) {
	p := j.newProgress(t.Baseline)
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.closed {
		j.open = append(j.open, &t)
		j.Log.Go("the trial of "+t.Name, func() { j.watch(&t, p) })
	}
	return func() { j.remove(&t) }
}

// Trying reports whether a trial is open. A reboot then undoes something, and so may cure a failure.
func (j *Judge) Trying() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.open) > 0
}

// Close tells the open trials that the system is shutting down. None passes afterwards.
func (j *Judge) Close(cause string) {
	j.mu.Lock()
	lost := j.open
	j.open, j.closed = nil, true
	j.mu.Unlock()
	for _, t := range lost {
		t.Lost(cause)
	}
}

func (j *Judge) isOpen(t *Trial) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Contains(j.open, t)
}

// remove reports whether the trial was open.
func (j *Judge) remove(t *Trial) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	before := len(j.open)
	j.open = slices.DeleteFunc(j.open, func(other *Trial) bool { return other == t })
	return len(j.open) < before
}

func (j *Judge) watch(t *Trial, p *progress) {
	// The trial's functions are called from a goroutine of their own, so that no disk holds up the deadline.
	news := make(chan finding, 1)
	defer close(news)
	j.Log.Go("the news of "+t.Name, func() {
		for f := range news {
			if f.verdict == passed && j.remove(t) {
				t.Passed()
			} else if j.isOpen(t) {
				t.Waiting(f.detail)
			}
		}
	})
	for last := (finding{}); ; time.Sleep(period) {
		f := p.look()
		if !j.isOpen(t) {
			return
		}
		if f.verdict == failed {
			j.Log.Errorf("%s has failed its trial: %s", t.Name, f.detail)
			j.Reboot(f.detail)
			return
		}
		if f == last {
			continue
		}
		if last = f; f.verdict != passed {
			j.Log.Infof("%s is on trial, and waits for %s", t.Name, f.detail)
		}
		select {
		case <-news: // unheard, and now stale
		default:
		}
		if news <- f; f.verdict != undecided {
			return
		}
	}
}
