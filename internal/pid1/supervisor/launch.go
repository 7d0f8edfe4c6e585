package supervisor

import (
	"slices"
	"syscall"
	"time"
)

const (
	// launchWait is how long a start holds up whoever asked for it. A program
	// that takes longer to load is left to do so in the background.
	launchWait = 3 * time.Second
	// restartWait is how long a restart holds up the next that is due. They begin in turn,
	// so that they keep their order, and need no new thread when process ids have run out.
	restartWait = 100 * time.Millisecond
	// stopWait is how long killed processes get to die, as on Android 14.
	stopWait = 2200 * time.Millisecond
)

// loading stands in for a service's process until there is one.
type loading struct {
	signals []syscall.Signal
	report  func(Report)
}

func (*loading) PID() int               { return 0 }
func (*loading) Domain() string         { return "" }
func (*loading) Finish() error          { return nil }
func (*loading) Reaped() bool           { return false }
func (*loading) Listen(func(Report))    {}
func (*loading) Gone() bool             { return true }
func (*loading) Stacks(func()) []string { return nil }

func (l *loading) Signal(sig syscall.Signal) {
	if !slices.Contains(l.signals, sig) {
		l.signals = append(l.signals, sig)
	}
}

// launch makes the service's process. It lets go of the lock meanwhile, since
// the disk that holds the program may never answer.
func (s *Supervisor) launch(svc *service) error {
	def, extra, standIn := svc.def, svc.extra, new(loading)
	svc.proc, svc.next, svc.started = standIn, asDefined, s.sys.Now()
	standIn.report = s.listener(svc)
	if s.launches++; s.strays == nil {
		s.strays = map[int]syscall.WaitStatus{}
	}
	result, abandoned := make(chan error, 1), false
	s.log.Go("starting a service", func() {
		var proc Process
		err := s.log.Guard("starting "+def.Name, func() (err error) { proc, err = s.sys.Launch(def, extra); return err })
		s.mu.Lock()
		defer s.mu.Unlock()
		if err = s.launched(svc, standIn, proc, err); err != nil && abandoned {
			s.log.Error(err)
		}
		result <- err
	})
	limit := time.NewTimer(s.launchWait)
	defer limit.Stop()
	if extra.Output > 0 || extra.Keep != nil {
		limit.Stop() // the caller's descriptors are in use until then
	}
	s.mu.Unlock()
	select {
	case err := <-result:
		s.mu.Lock()
		return err
	case <-limit.C:
	}
	s.mu.Lock()
	if len(result) > 0 {
		return <-result
	}
	abandoned, svc.last = true, "is still loading "+def.Args[0]
	s.log.Errorf("service '%s' %s after %v: does its disk answer? Init goes on without waiting for it", def.Name, svc.last, s.launchWait)
	if standIn.signals == nil {
		s.setState(svc, Running)
	}
	return nil
}

// launched catches up with what has happened to a service during its launch.
func (s *Supervisor) launched(svc *service, standIn *loading, proc Process, err error) error {
	strays := s.strays
	if s.launches--; s.launches == 0 {
		s.strays = nil
	}
	if svc.proc = proc; err != nil {
		svc.proc = nil
		return s.failed(svc, err)
	}
	svc.domain = proc.Domain()
	svc.starts++
	s.log.Infof("started service '%s' (pid %d)", svc.def.Name, proc.PID())
	s.publishProcess(svc)
	if standIn.signals == nil {
		s.armTimers(svc)
		s.setState(svc, Running)
	}
	// The stray may be another process that had the same id.
	if status, found := strays[proc.PID()]; found && proc.Reaped() {
		s.exited(svc, status)
		return nil
	}
	s.byPID[proc.PID()] = svc
	proc.Listen(standIn.report)
	if standIn.signals == nil && !svc.def.ReportsReady && (!svc.oneshot || svc.def.Watchdog > 0) {
		s.setReady(svc, true)
	}
	for _, sig := range standIn.signals {
		proc.Signal(sig)
	}
	return nil
}

// departure returns a function, to be called without the lock, that waits until
// the processes of a service that has been told to stop are gone.
func (s *Supervisor) departure(svc *service) (wait func()) {
	name, proc, limit := svc.def.Name, svc.proc, s.stopWait
	if limit == 0 {
		return func() {}
	}
	if svc.def.GentleKill || svc.def.StopSignal != 0 {
		limit += max(svc.deadline-s.sys.Now(), 0) // it is killed only then
	}
	end, done := time.Now().Add(limit), svc.watch()
	return func() {
		expiry := time.NewTimer(time.Until(end))
		defer expiry.Stop()
		select {
		case <-done:
		case <-expiry.C:
		}
		s.mu.Lock()
		alive := svc.proc == proc
		svc.watchers = slices.DeleteFunc(svc.watchers, func(c chan Exit) bool { return c == done })
		s.mu.Unlock()
		for !alive && !proc.Gone() && time.Now().Before(end) {
			time.Sleep(5 * time.Millisecond)
		}
		if alive || !proc.Gone() {
			s.log.Warnf("service '%s' still has a process %v after it was stopped", name, limit)
		}
	}
}
