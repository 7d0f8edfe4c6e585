package propertyservice

import (
	"sync/atomic"
	"time"
)

const (
	maxReports = 1024
	// Further clients are answered before their lines are written.
	maxAwaitingReport = 32
)

// A reporter writes what clients cause to be logged. A write to the kernel's log
// lasts until a serial console has printed it, which only that client should pay for.
type reporter struct {
	limit    logLimit
	queue    chan func()
	lost     atomic.Uint32
	awaiting atomic.Int32
}

// report has write called, unless c is a client that has caused too many lines.
func (s *Service) report(c *caller, write func()) {
	if !c.remote() {
		write()
		return
	}
	context := c.context
	ok, dropped := s.reporter.limit.take(context, time.Now())
	if !ok {
		return
	}
	select {
	case s.reporter.queue <- func() {
		if dropped > 0 {
			s.log.Warnf("%d messages about property requests from %s were not logged, as they came too fast", dropped, context)
		}
		write()
	}:
		c.reported = true
	default:
		s.reporter.lost.Add(uint32(dropped) + 1)
	}
}

// afterReports calls f once the lines so far are written, or at once if too many wait.
func (r *reporter) afterReports(f func()) {
	if r.awaiting.Add(1) <= maxAwaitingReport {
		select {
		case r.queue <- func() { r.awaiting.Add(-1); f() }:
			return
		default:
		}
	}
	r.awaiting.Add(-1)
	f()
}

func (s *Service) runReports() {
	for f := range s.reporter.queue {
		_ = s.log.Guard("logging a property request", func() error { f(); return nil })
		if n := s.reporter.lost.Swap(0); n > 0 {
			s.log.Warnf("%d messages about property requests were not logged, as the console is too slow", n)
		}
	}
}
