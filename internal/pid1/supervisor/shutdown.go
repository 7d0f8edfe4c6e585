package supervisor

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
)

// survivesShutdown reports whether a service runs until just before the unmount.
// Those named here are Android's means of seeing how the rest ended.
func survivesShutdown(def *rc.Service) bool {
	return def.ShutdownCritical || slices.Contains([]string{"logd", "tombstoned", "adbd"}, def.Name) || feedsWatchdog(def)
}

// feedsWatchdog reports whether a service outlives even the unmount, in the
// middle of which the hardware would otherwise reset.
func feedsWatchdog(def *rc.Service) bool {
	return def.Name == "watchdogd" || len(def.Args) > 0 && path.Base(def.Args[0]) == "watchdogd"
}

// WatchdogFeeders returns the process ids of the services that SignalAll leaves running.
func (s *Supervisor) WatchdogFeeders() (pids []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for pid, svc := range s.byPID {
		if feedsWatchdog(svc.def) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// Close ends all restarts and execs, and starts those shutdown-critical services that are not running.
func (s *Supervisor) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		return
	}
	s.closing = true
	for _, svc := range s.services {
		if svc.awaits != "" || svc.state == Restarting && svc.proc == nil {
			s.stop(svc, stayDown)
		}
		if svc.proc == nil && svc.def.ShutdownCritical {
			s.log.Error(s.start(svc))
		}
	}
}

// KillWait is how long processes get to die of SIGKILL.
const KillWait = 3 * time.Second

// Ending is a service that has been told to end.
type Ending struct {
	Name string
	Done <-chan Exit
	// Grace, if set, is what its stop_signal allows it.
	Grace time.Duration
}

// SignalAll signals every running service but the watchdog's, the shutdown-critical ones only if asked.
// In place of SIGTERM, a service gets its stop_signal.
func (s *Supervisor) SignalAll(sig syscall.Signal, criticalToo bool) []Ending {
	s.mu.Lock()
	defer s.mu.Unlock()
	running := slices.Collect(maps.Values(s.byPID))
	for _, svc := range s.services {
		if _, is := svc.proc.(*loading); is {
			running = append(running, svc)
		}
	}
	return s.signalEach(running, sig, criticalToo)
}

func (s *Supervisor) signalEach(services []*service, sig syscall.Signal, criticalToo bool) (ending []Ending) {
	for _, svc := range services {
		if svc.proc == nil || feedsWatchdog(svc.def) || !criticalToo && survivesShutdown(svc.def) {
			continue
		}
		if svc.next = stayDown; sig == syscall.SIGTERM {
			s.signal(svc, cmp.Or(svc.def.StopSignal, sig))
		} else {
			s.signal(svc, sig)
		}
		if svc.def.Console {
			svc.proc.Signal(syscall.SIGHUP) // an interactive shell ignores TERM
		}
		ending = append(ending, Ending{svc.def.Name, svc.watch(), svc.def.StopTimeout})
	}
	return ending
}

// StopAll follows Close. It ends the services that do not survive a shutdown, each before those that its option
// after names. One is killed if it outlasts grace, or the longer time of its stop_signal. Once extra
// has been spent on that order and those times, it ends the rest together, within grace.
func (s *Supervisor) StopAll(grace, extra time.Duration) {
	hurry := time.Now().Add(extra)
	end := func(signal func(syscall.Signal) []Ending) {
		ending := signal(syscall.SIGTERM)
		limit := grace
		for _, e := range ending {
			limit = max(limit, min(e.Grace, time.Until(hurry)))
		}
		for _, name := range Await(ending, limit) {
			s.log.Warnf("service '%s' has not ended %v after SIGTERM, and is killed", name, limit.Round(time.Millisecond))
		}
		Await(signal(syscall.SIGKILL), KillWait)
	}
	for _, wave := range slices.Backward(s.waves()) {
		if time.Now().Before(hurry) {
			end(func(sig syscall.Signal) []Ending {
				s.mu.Lock()
				defer s.mu.Unlock()
				return s.signalEach(wave, sig, false)
			})
		}
	}
	end(func(sig syscall.Signal) []Ending { return s.SignalAll(sig, false) })
}

// waves groups the services that have the option after, so that each comes later than those that it names.
func (s *Supervisor) waves() (waves [][]*service) {
	s.mu.Lock()
	defer s.mu.Unlock()
	depths := map[*service]int{}
	var depth func(*service) int
	depth = func(svc *service) int {
		d, seen := depths[svc]
		if seen || svc == nil || svc.def.After == nil {
			return d
		}
		depths[svc] = 0 // which ends a cycle
		for _, name := range svc.def.After {
			d = max(d, depth(s.byName[name]))
		}
		if d == len(waves) {
			waves = append(waves, nil)
		}
		waves[d], depths[svc] = append(waves[d], svc), d+1
		return d + 1
	}
	for _, svc := range s.services {
		depth(svc)
	}
	return waves
}

// Await returns the names of the services that outlast limit.
func Await(services []Ending, limit time.Duration) (left []string) {
	end := time.Now().Add(limit)
	for _, svc := range services {
		select {
		case <-svc.Done:
		case <-time.After(time.Until(end)):
			if len(svc.Done) == 0 {
				left = append(left, svc.Name)
			}
		}
	}
	return left
}

// HangUpAgain wakes a console's shell. If mksh is hung up on while it runs a command, it sleeps for a second.
func (s *Supervisor) HangUpAgain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, svc := range s.byPID {
		if svc.def.Console && svc.state == Stopping {
			svc.proc.Signal(syscall.SIGHUP)
		}
	}
}
