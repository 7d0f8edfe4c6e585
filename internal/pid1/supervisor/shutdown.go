package supervisor

import (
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
		if svc.state == Restarting && svc.proc == nil {
			s.stop(svc, stayDown)
		}
		if svc.proc == nil && svc.def.ShutdownCritical {
			if err := s.start(svc); err != nil {
				s.log.Errorf("%v", err)
			}
		}
	}
}

// KillWait is how long processes get to die of SIGKILL.
const KillWait = 3 * time.Second

// Ending is a service that has been told to end.
type Ending struct {
	Name string
	Done <-chan Exit
}

// SignalAll signals every running service but the watchdog's, the shutdown-critical ones only if asked.
func (s *Supervisor) SignalAll(sig syscall.Signal, criticalToo bool) []Ending {
	s.mu.Lock()
	defer s.mu.Unlock()
	var ending []Ending
	running := slices.Collect(maps.Values(s.byPID))
	for _, svc := range s.services {
		if _, is := svc.proc.(*loading); is {
			running = append(running, svc)
		}
	}
	for _, svc := range running {
		if feedsWatchdog(svc.def) || !criticalToo && survivesShutdown(svc.def) {
			continue
		}
		svc.next = stayDown
		s.signal(svc, sig)
		if svc.def.Console {
			svc.proc.Signal(syscall.SIGHUP) // an interactive shell ignores TERM
		}
		ending = append(ending, Ending{svc.def.Name, svc.watch()})
	}
	return ending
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
