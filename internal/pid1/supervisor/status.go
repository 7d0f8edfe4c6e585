package supervisor

import (
	"cmp"
	"fmt"
	"time"

	"github.com/seinit/seinit/internal/format/servicelist"
)

// Waiting is shown for a service that waits for another, or for its next run. init.svc.NAME keeps to Android's states.
const Waiting = "waiting"

// Statuses lists the services in the order of their definitions.
func (s *Supervisor) Statuses() []servicelist.Service {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := make([]servicelist.Service, len(s.services))
	for i, svc := range s.services {
		list[i] = s.status(svc)
	}
	return list
}

// Status returns that of one service. One that no file defines is stopped.
func (s *Supervisor) Status(name string) servicelist.Service {
	s.mu.Lock()
	defer s.mu.Unlock()
	if svc := s.byName[name]; svc != nil {
		return s.status(svc)
	}
	return servicelist.Service{Name: name, State: Stopped}
}

func (s *Supervisor) status(svc *service) servicelist.Service {
	status := servicelist.Service{Name: svc.def.Name, State: cmp.Or(svc.state, Stopped), Domain: svc.domain, Restarts: max(svc.starts-1, 0), Last: svc.last}
	if svc.proc != nil {
		status.PID, status.Text = svc.proc.PID(), svc.text
	}
	if svc.def.ReportsReady {
		status.Ready = map[bool]string{true: "yes", false: "no"}[svc.ready]
	}
	if svc.awaitsDevice() {
		status.State, status.Text = Waiting, "for "+svc.awaits
	} else if svc.awaits != "" {
		status.State, status.Text = Waiting, "after "+svc.awaits
	} else if svc.state == Restarting && svc.jobDone {
		status.State, status.Text = Waiting, fmt.Sprint("next run in ", max(svc.due-s.sys.Now(), 0).Round(time.Second))
	}
	return status
}
