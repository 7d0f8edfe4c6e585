package supervisor

import (
	"fmt"
	"slices"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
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
	if svc.def.Critical == nil || svc.oneshot || svc.state == Running || svc.awaitsDevice() {
		return false
	}
	occasional := svc.optOut || slices.Equal(svc.def.Classes, []string{"charger"})
	return !occasional || svc.state == Restarting
}

// A Failure is a service that is meant to stay up, and has died or failed to start in this boot, or is not ready yet.
type Failure struct {
	Name   string
	Deaths int
	// Last says how it last ended, and Ago how long ago that was.
	Last string
	Ago  time.Duration
	// Down says that it has been neither started nor stopped since, or is not ready.
	Down bool
}

// deaths counts the failures of one service.
type deaths struct {
	count int
	at    time.Duration
	how   string
	down  bool
}

// Failures lists them, critical or not, in the order of their definitions.
func (s *Supervisor) Failures() (list []Failure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, svc := range s.services {
		d := svc.deaths
		if unready := svc.settled != nil && !svc.oneshot; unready || svc.awaits != "" && !svc.awaitsDevice() {
			list = append(list, Failure{svc.def.Name, d.count, map[bool]string{true: "is not ready", false: "waits for '" + svc.awaits + "'"}[unready], s.sys.Now() - d.at, true})
		} else if d.count > 0 {
			list = append(list, Failure{svc.def.Name, d.count, d.how, s.sys.Now() - d.at, d.down && svc.proc == nil && !svc.awaitsDevice()})
		}
	}
	return list
}

func (s *Supervisor) noteDeath(svc *service, exit Exit) {
	// A job that runs at an interval is meant to end, and so is the shell of whoever logs out.
	periodic := exit.OK() && svc.def.RestartPeriod > rc.DefaultRestartPeriod
	if svc.deaths.down = !svc.oneshot && !svc.def.Console && !periodic && !s.closing; svc.deaths.down {
		svc.deaths = deaths{svc.deaths.count + 1, s.sys.Now(), svc.last, true}
	}
	if svc.def.Critical != nil && !s.closing {
		s.vitals.Deaths++
		s.vitals.LastDeath = fmt.Sprintf("critical service '%s' %s", svc.def.Name, svc.last)
	}
}
