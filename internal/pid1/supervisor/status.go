package supervisor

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
		list[i] = Status{svc.def.Name, svc.state, 0, svc.domain, max(svc.starts-1, 0), svc.last}
		if svc.state == "" {
			list[i].State = Stopped
		}
		if svc.proc != nil {
			list[i].PID = svc.proc.PID()
		}
	}
	return list
}
