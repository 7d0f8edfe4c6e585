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
	gap      atomic.Bool // a denial has been dropped
}

// report has write called, unless c is a client that has caused too many lines.
func (s *Service) report(c *caller, write func()) (taken bool) {
	if !c.remote() {
		write()
		return true
	}
	context := c.context
	ok, dropped := s.reporter.limit.take(context, time.Now())
	if !ok {
		return false
	}
	select {
	case s.reporter.queue <- func() {
		if dropped > 0 {
			s.log.Warnf("%d messages about property requests from %s were not logged, as they came too fast", dropped, context)
		}
		write()
	}:
		c.reported = true
		return true
	default:
		s.reporter.lost.Add(uint32(dropped) + 1)
		return false
	}
}

// reportDenial logs a denial. The first that it has to drop leaves a record
// too, so that nobody takes the audit log for complete.
func (s *Service) reportDenial(c *caller, record string) {
	taken := s.report(c, func() {
		s.system.audit(record)
		// The kernel's log too, since the audit system may drop a record or give it to a daemon.
		s.log.Warnf("%s", record)
	})
	if !taken && !s.reporter.gap.Swap(true) {
		s.system.audit("init: property denials came too fast, and some are not recorded")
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
