package health

import (
	"fmt"
	"slices"
	"time"

	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// deathsAllowed is how much more often than in the baseline a service may die before it counts as crash-looping.
const deathsAllowed = 4

type verdict int

const (
	undecided verdict = iota
	passed
	failed
	referred // healthy, and left for the owner to confirm
)

// A finding's detail is why the trial has failed, or else what it waits for.
type finding struct {
	verdict verdict
	detail  string
}

// A sample is the state of the system at one look.
type sample struct {
	supervisor.Vitals
	failures         []supervisor.Failure
	working, excused []Function
}

// progress is how one trial has gone so far.
type progress struct {
	judge    *Judge
	baseline Baseline
	began    time.Time
	deaths   int            // of critical services, before it began
	before   map[string]int // the same for each service
	seen     map[string]int // and by the last look
	healthy  time.Time      // since when; zero while the system is not
	terms    terms
	answer   chan sample // not nil while a sample is being taken
}

func (j *Judge) newProgress(baseline string) *progress {
	// What died before is not the fault of what is on trial.
	p := &progress{judge: j, baseline: parseBaseline(baseline), began: time.Now(), deaths: j.Vitals().Deaths, before: map[string]int{}, seen: map[string]int{}}
	for _, f := range j.Failures() {
		p.before[f.Name], p.seen[f.Name] = f.Deaths, f.Deaths
	}
	return p
}

// look checks the system once.
func (p *progress) look() finding {
	j := p.judge
	s, answered := p.sample()
	if s.Deaths > p.deaths {
		return finding{failed, s.LastDeath}
	}
	p.terms.read(j.Config)
	services := p.lookAtServices(s.failures)
	if services.verdict == failed {
		return services
	}
	now, booted := time.Now(), j.Booted()
	if !booted && j.Property("ro.bootmode") == "charger" && j.Property("sys.boot_from_charger_mode") != "1" {
		p.began = now // charging is not meant to complete
	}
	var awaited string
	switch {
	case !booted:
		awaited = "the boot to complete"
	case !answered:
		awaited = "a service that is stuck in its start"
	case s.Down != "":
		awaited = fmt.Sprintf("critical service '%s' to run", s.Down)
	case services.detail != "":
		awaited = services.detail
	default:
		awaited = p.missing(s)
	}
	if awaited != "" {
		p.healthy = time.Time{}
	} else {
		if p.healthy.IsZero() {
			p.healthy = now
		}
		switch gate := p.terms.closedGate(j.Property); {
		case now.Sub(p.healthy) < p.terms.settle:
			awaited = fmt.Sprintf("%v of health", p.terms.settle)
		case gate != "":
			awaited = gate
		case p.terms.manual:
			return finding{referred, "confirmation by hand"}
		default:
			return finding{verdict: passed}
		}
	}
	limit := p.terms.deadline
	if booted {
		limit += p.terms.settle
	}
	if now.Sub(p.began) >= limit {
		return finding{failed, fmt.Sprintf("waited %v for %s", limit, awaited)}
	}
	return finding{undecided, awaited}
}

// lookAtServices finds one that crash-loops, or else one that has just died or is still down.
func (p *progress) lookAtServices(failures []supervisor.Failure) (found finding) {
	for _, f := range failures {
		usual, deaths, fresh := p.baseline.Deaths[f.Name], f.Deaths-p.before[f.Name], f.Deaths > p.seen[f.Name]
		switch p.seen[f.Name] = f.Deaths; {
		case usual == broken || slices.Contains(p.terms.ignored, f.Name):
		case deaths > usual+deathsAllowed:
			return finding{failed, fmt.Sprintf("service '%s' has died %d times, and last %s", f.Name, deaths, f.Last)}
		case fresh || f.Down:
			found.detail = fmt.Sprintf("service '%s', which %s, to stay up", f.Name, f.Last)
		}
	}
	return found
}

// missing says what worked in the baseline and does not now.
func (p *progress) missing(s sample) string {
	for _, f := range p.baseline.Working {
		ignored := slices.Contains(p.terms.ignored, string(f)) || f.isNetwork() && slices.Contains(p.terms.ignored, "network") ||
			f == ADBPort && slices.Contains(p.terms.ignored, string(ADB))
		if !ignored && !slices.Contains(s.working, f) && !slices.Contains(s.excused, f) {
			return f.awaited()
		}
	}
	return ""
}

// sample does not wait for ever, so that the deadline holds even if the supervisor is stuck.
func (p *progress) sample() (s sample, answered bool) {
	if j := p.judge; p.answer == nil {
		answer := make(chan sample, 1)
		p.answer = answer
		j.Log.Go("a look at the system", func() {
			working, excused := j.Functions()
			answer <- sample{j.Vitals(), j.Failures(), working, excused}
		})
	}
	select {
	case s = <-p.answer:
		p.answer = nil
		return s, true
	case <-time.After(answerWait):
		return s, false
	}
}
