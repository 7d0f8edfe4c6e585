package supervisor

import "cmp"

// Status is one service, as users are shown it.
type Status struct {
	Name     string
	State    State
	PID      int    // 0 unless it has a process
	Domain   string // of its last start
	Restarts int
	Last     string // why it last exited or failed to start
}

// Statuses lists the services in the order of their definitions.
func (s *Supervisor) Statuses() []Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := make([]Status, len(s.services))
	for i, svc := range s.services {
		list[i] = svc.status()
	}
	return list
}

// Status returns that of one service. One that no file defines is stopped.
func (s *Supervisor) Status(name string) Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	if svc := s.byName[name]; svc != nil {
		return svc.status()
	}
	return Status{Name: name, State: Stopped}
}

func (svc *service) status() Status {
	status := Status{Name: svc.def.Name, State: cmp.Or(svc.state, Stopped), Domain: svc.domain, Restarts: max(svc.starts-1, 0), Last: svc.last}
	if svc.proc != nil {
		status.PID = svc.proc.PID()
	}
	return status
}
