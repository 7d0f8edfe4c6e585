package health

import (
	"fmt"
	"time"

	"github.com/seinit/seinit/internal/pid1/supervisor"
)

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

// A course is how one trial has gone so far.
type course struct {
	judge   *Judge
	began   time.Time
	deaths  int       // before it began
	healthy time.Time // since when; zero while the system is not
	terms   terms
	answer  chan supervisor.Vitals // not nil while the supervisor owes one
}

// look takes the system's pulse once.
func (c *course) look() finding {
	j := c.judge
	vitals, answered := c.vitals()
	if vitals.Deaths > c.deaths {
		return finding{failed, vitals.LastDeath}
	}
	c.terms.read(j.Config)
	now, booted := time.Now(), j.Booted()
	if !booted && j.Property("ro.bootmode") == "charger" && j.Property("sys.boot_from_charger_mode") != "1" {
		c.began = now // charging is not meant to complete
	}
	var awaited string
	switch {
	case !booted:
		awaited = "the boot to complete"
	case !answered:
		awaited = "a service that is stuck in its start"
	case vitals.Down != "":
		awaited = fmt.Sprintf("critical service '%s' to run", vitals.Down)
	}
	if awaited != "" {
		c.healthy = time.Time{}
	} else {
		if c.healthy.IsZero() {
			c.healthy = now
		}
		switch gate := c.terms.closedGate(j.Property); {
		case now.Sub(c.healthy) < c.terms.settle:
			awaited = fmt.Sprintf("%v of health", c.terms.settle)
		case gate != "":
			awaited = gate
		case c.terms.manual:
			return finding{referred, "confirmation by hand"}
		default:
			return finding{verdict: passed}
		}
	}
	limit := c.terms.deadline
	if booted {
		limit += c.terms.settle
	}
	if now.Sub(c.began) >= limit {
		return finding{failed, fmt.Sprintf("waited %v for %s", limit, awaited)}
	}
	return finding{undecided, awaited}
}

// vitals does not wait for ever, so that the deadline holds even if the supervisor is stuck.
func (c *course) vitals() (v supervisor.Vitals, answered bool) {
	if c.answer == nil {
		answer := make(chan supervisor.Vitals, 1)
		c.answer = answer
		c.judge.Log.Go("a look at the services", func() { answer <- c.judge.Vitals() })
	}
	select {
	case v = <-c.answer:
		c.answer = nil
		return v, true
	case <-time.After(answerWait):
		return v, false
	}
}
