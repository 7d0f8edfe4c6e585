package supervisor

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
)

// HoldUpdatable puts off the start of every updatable service, since an APEX may yet redefine it.
func (s *Supervisor) HoldUpdatable() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holding = true
}

// ReleaseUpdatable starts those that were asked for meanwhile.
func (s *Supervisor) ReleaseUpdatable() {
	s.mu.Lock()
	defer s.mu.Unlock()
	delayed := s.delayed
	s.holding, s.delayed = false, nil
	for _, svc := range delayed {
		s.log.Error(s.start(svc))
	}
}

// mustWait says why a service cannot start yet, or returns nil.
func (s *Supervisor) mustWait(svc *service) error {
	if s.holding && svc.def.Updatable {
		return fmt.Errorf("service '%s' is updatable, so it waits for the rc files of the APEXes", svc.def.Name)
	}
	return nil
}

// MarkPostData says that /data is in place. Two verbs tell apart the services that start from now on.
func (s *Supervisor) MarkPostData() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.postData = true
}

// Retire forgets services. Those that run get SIGTERM, and are killed after grace.
func (s *Supervisor) Retire(defs []*rc.Service, grace time.Duration) (ending []Ending) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, def := range defs {
		svc := s.byName[def.Name]
		if svc == nil {
			continue
		}
		if svc.proc != nil {
			s.signal(svc, syscall.SIGTERM)
			s.setDeadline(svc, s.sys.Now()+grace)
			ending = append(ending, Ending{Name: def.Name, Done: svc.watch()})
		}
		s.stop(svc, stayDown)
		delete(s.byName, def.Name)
		s.services = slices.DeleteFunc(s.services, func(other *service) bool { return other == svc })
	}
	return ending
}

// blameUpdate sets the properties on which Android takes back an update of APEXes.
func (s *Supervisor) blameUpdate(svc *service, how string) {
	s.log.Errorf("service '%s', which uses updatable APEXes, %s", svc.def.Name, how)
	if s.Profile.Has(release.CrashingProcessNamed) {
		s.sys.SetProperty("sys.init.updatable_crashing_process_name", svc.def.Name)
		s.sys.SetProperty("sys.init.updatable_crashing", "1")
	} else if s.sys.Property("ro.init.updatable_crashing") == "" {
		s.sys.SetProperty("ro.init.updatable_crashing", "1")
	}
}
