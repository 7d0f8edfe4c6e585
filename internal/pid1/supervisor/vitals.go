package supervisor

import (
	"fmt"
	"slices"
)

// Vitals is how the critical services are doing.
type Vitals struct {
	// Deaths counts the times that one ended unasked, or could not be started.
	Deaths int
	// LastDeath says which one did so last, and how.
	LastDeath string
	// Down names one that ought to be running and is not.
	Down string
}

// Vitals tells how the critical services are doing.
func (s *Supervisor) Vitals() Vitals {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := s.vitals
	if i := slices.IndexFunc(s.services, (*service).missed); i >= 0 {
		v.Down = s.services[i].def.Name
	}
	return v
}

// missed reports whether a critical service is not running though a whole system has it running.
// A oneshot is meant to end, and a disabled service or the charger's to run only at times.
func (svc *service) missed() bool {
	if svc.def.Critical == nil || svc.oneshot || svc.state == Running {
		return false
	}
	occasional := svc.optOut || slices.Equal(svc.def.Classes, []string{"charger"})
	return !occasional || svc.state == Restarting
}

func (s *Supervisor) noteDeath(svc *service) {
	if svc.def.Critical != nil && !s.closing {
		s.vitals.Deaths++
		s.vitals.LastDeath = fmt.Sprintf("critical service '%s' %s", svc.def.Name, svc.last)
	}
}
