package supervisor

import (
	"slices"

	"github.com/seinit/seinit/internal/format/rc"
)

// scheduleRestart follows the end of a service that is to come back.
//
// Android runs onrestart commands, and reaps whom they kill, before it restarts
// anything. That is why two services that restart each other do so only once:
// each finds the other already restarting. Here the commands run beside the
// supervisor, so those concerned are held back until no such work is left.
func (s *Supervisor) scheduleRestart(svc *service, exitedOK bool) {
	period := svc.def.RestartPeriod
	if !exitedOK {
		period = max(period, rc.DefaultRestartPeriod)
	}
	svc.state, svc.due = Restarting, svc.started+period
	hooked := svc.def.OnRestart != "" && s.Limits.Restarts.Allows(svc.starts)
	if !hooked {
		s.setState(svc, Restarting)
	}
	if !hooked && svc.next != comeBack {
		s.setDeadline(svc, svc.due)
		return
	}
	s.setDeadline(svc, max(svc.due, s.sys.Now()+onRestartLimit))
	if !slices.Contains(s.held, svc) {
		s.held = append(s.held, svc)
	}
	if !hooked {
		return
	}
	s.hooks++
	s.sys.OnRestart(svc.def, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.hooks--
		s.setState(svc, svc.state) // its triggers come after these commands
		s.release()
	})
}

// release lets the held services restart, if no onrestart command is running or about to.
func (s *Supervisor) release() {
	if len(s.held) == 0 || s.hooks > 0 || slices.ContainsFunc(s.services, func(svc *service) bool {
		return svc.state == Stopping && svc.next == comeBack && svc.def.OnRestart != ""
	}) {
		return
	}
	for _, svc := range s.held {
		if svc.state == Restarting && svc.proc == nil {
			s.setDeadline(svc, svc.due)
		}
	}
	s.held = nil
}
