package supervisor

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"
)

// reportAfter is how long a service may be unready, or wait for another, before the log says so.
const reportAfter = 10 * time.Second

// A Report is what a service has said of itself, in the words of systemd's notify protocol.
type Report struct {
	Ready  bool    // READY=1
	Alive  bool    // WATCHDOG=1
	Hung   bool    // WATCHDOG=trigger
	Status *string // STATUS=
}

// readiness is the part of a service's state that concerns reports_ready, after and watchdog.
type readiness struct {
	launch  int // counts the starts, to tell an earlier process's reports from this one's
	ready   bool
	text    string        // of its last STATUS=
	alive   time.Duration // when it last said so, or got ready
	hung    bool          // its watchdog is ending it
	settled chan struct{} // closed once this start is ready or over; nil if there is none to wait for

	awaits       string        // the service or the device that holds back its start
	since        time.Duration // of that wait, or of its start
	reported     bool
	ranForDevice bool // it is a oneshot with the option device, and has ended by itself
}

// listener returns the function that takes the reports of a service's next start.
func (s *Supervisor) listener(svc *service) func(Report) {
	svc.launch++
	start := svc.launch
	svc.text, svc.hung, svc.since, svc.reported = "", false, s.sys.Now(), false
	if s.setReady(svc, false); svc.def.ReportsReady {
		svc.settled = make(chan struct{})
		s.reportLater()
	}
	return func(r Report) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if svc.launch != start || svc.proc == nil || svc.state != Running {
			return
		}
		if r.Status != nil {
			svc.text = *r.Status
		}
		if r.Alive {
			svc.alive = s.sys.Now()
		}
		if r.Ready && !svc.ready {
			s.setReady(svc, true)
		}
		if r.Hung {
			s.abort(svc, "it has sent WATCHDOG=trigger")
		}
	}
}

func (s *Supervisor) setReady(svc *service, ready bool) {
	if svc.settled != nil {
		close(svc.settled)
		svc.settled = nil
	}
	if svc.ready == ready {
		return
	}
	if svc.ready = ready; svc.def.ReportsReady {
		s.sys.SetProperty("init.svc_ready."+svc.def.Name, map[bool]string{true: "1", false: "0"}[ready])
	}
	if !ready {
		return
	}
	if svc.alive = s.sys.Now(); svc.proc != nil {
		s.armTimers(svc)
	}
	// Tick starts them, so that a chain of any length takes no deeper stack.
	for _, other := range s.waiting[svc.def.Name] {
		if other.awaits == svc.def.Name {
			s.setDeadline(other, svc.alive)
		}
	}
	delete(s.waiting, svc.def.Name)
}

// unreadyPrerequisite returns the pattern of a device that is absent, else the first service of the option after that is not ready, else "".
func (s *Supervisor) unreadyPrerequisite(svc *service) string {
	if pattern := svc.def.Device; pattern != "" && s.devices[pattern].Path == "" {
		return pattern
	}
	for _, name := range svc.def.After {
		if other := s.byName[name]; other == nil || !other.ready {
			return name
		}
	}
	return ""
}

// holdBack reports whether a service has to wait for another, and if so sees to its later start.
func (s *Supervisor) holdBack(svc *service) bool {
	name := s.unreadyPrerequisite(svc)
	if name != "" && name != svc.awaits {
		svc.since, svc.reported = s.sys.Now(), false
	}
	if svc.awaits = name; name == "" {
		return false
	}
	if !svc.awaitsDevice() && !slices.Contains(s.waiting[name], svc) {
		s.waiting[name] = append(s.waiting[name], svc)
	}
	s.reportLater()
	return true
}

// AwaitReports gives the services with reports_ready that have just been started a moment to get ready.
// It leaves out those that the option after names, since that says who needs them.
func (s *Supervisor) AwaitReports() {
	const moment = 3 * time.Second
	s.mu.Lock()
	unready := map[chan struct{}]time.Time{}
	for _, svc := range s.services {
		if svc.settled != nil && !s.named[svc.def.Name] {
			unready[svc.settled] = time.Now().Add(svc.started + moment - s.sys.Now())
		}
	}
	s.mu.Unlock()
	for settled, end := range unready {
		select {
		case <-settled:
		case <-time.After(time.Until(end)):
		}
	}
}

func (s *Supervisor) reportLater() {
	if s.reportAt == 0 {
		s.reportAt = s.sys.Now() + reportAfter
		s.wake(s.reportAt)
	}
}

// reportWaits logs, once for each wait, the services that do not get ready and who waits for them.
func (s *Supervisor) reportWaits() {
	s.reportAt = 0
	waiters := map[string][]string{}
	for _, svc := range s.services {
		switch {
		case svc.reported || svc.awaitsDevice() || svc.awaits == "" && svc.settled == nil:
		case s.sys.Now()-svc.since < reportAfter:
			s.reportLater()
		case svc.awaits != "":
			svc.reported, waiters[svc.awaits] = true, append(waiters[svc.awaits], svc.def.Name)
		default:
			if svc.reported = true; waiters[svc.def.Name] == nil {
				waiters[svc.def.Name] = nil // it is reported though nobody waits for it
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(waiters)) {
		why := s.whyUnready(name)
		if why != "" && waiters[name] != nil {
			s.log.Errorf("service '%s' is not ready after %v: %s. Waiting for it: %s", name, reportAfter, why, strings.Join(waiters[name], ", "))
		} else if why != "" {
			s.log.Warnf("service '%s' is not ready after %v: %s", name, reportAfter, why)
		}
	}
}

// whyUnready is "" for a service that only waits in its turn, as the head of that queue is reported.
func (s *Supervisor) whyUnready(name string) string {
	svc := s.byName[name]
	switch {
	case svc == nil:
		return "no rc file defines it"
	case svc.awaitsDevice():
		return "it waits for " + svc.awaits
	case svc.awaits != "":
		for other, left := svc, len(s.services); other != nil && left > 0; left-- {
			if other = s.byName[other.awaits]; other == svc {
				return "its option after leads back to itself"
			}
		}
		return ""
	case svc.ready:
		return ""
	case svc.proc != nil && svc.def.ReportsReady:
		return "it has not sent READY=1"
	case svc.proc != nil:
		return "it has not ended"
	case svc.last != "":
		return "it " + svc.last
	}
	return "nothing has started it"
}

// abortWait is what a hung service gets to print its stack.
const abortWait = 5 * time.Second

// armTimers sets the deadline of a running service: its timeout_period or its watchdog.
func (s *Supervisor) armTimers(svc *service) {
	var ends []time.Duration
	if svc.def.Timeout > 0 {
		ends = append(ends, svc.started+svc.def.Timeout)
	}
	if svc.def.Watchdog > 0 && svc.ready {
		ends = append(ends, svc.alive+svc.def.Watchdog)
	}
	if ends != nil {
		s.setDeadline(svc, slices.Min(ends))
	}
}

// checkTimers follows that deadline. A WATCHDOG=1 does not move it, so it may be out of date.
func (s *Supervisor) checkTimers(svc *service) {
	now := s.sys.Now()
	if now-svc.deadline > time.Second {
		svc.alive = now // init has not been running either, as in a suspend
	}
	switch {
	case svc.def.Timeout > 0 && now >= svc.started+svc.def.Timeout:
		s.log.Warnf("Service '%s' is killed: it has run for its timeout_period of %v", svc.def.Name, svc.def.Timeout)
		s.signal(svc, syscall.SIGKILL)
	case svc.def.Watchdog > 0 && svc.ready && now >= svc.alive+svc.def.Watchdog:
		s.abort(svc, fmt.Sprintf("it has sent no WATCHDOG=1 for %v", svc.def.Watchdog))
	default:
		s.armTimers(svc)
	}
}

// abort logs where a hung service is, and then ends it with the signal on which runtimes print their own stacks.
func (s *Supervisor) abort(svc *service, why string) {
	name, proc := svc.def.Name, svc.proc
	s.log.Errorf("Service '%s' is killed: %s", name, why)
	svc.hung = true
	s.setReady(svc, false)
	s.setState(svc, Stopping)
	s.setDeadline(svc, s.sys.Now()+abortWait)
	signal := func(sig syscall.Signal) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if svc.proc == proc {
			proc.Signal(sig)
		}
	}
	s.log.Go("reading a hung service's stacks", func() {
		for _, line := range proc.Stacks(func() { signal(syscall.SIGSTOP) }) {
			s.log.Errorf("Service '%s': %s", name, line)
		}
		signal(syscall.SIGABRT)
		signal(syscall.SIGCONT)
	})
}
