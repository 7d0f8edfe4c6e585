// Package supervisor is the state machine of services: when each starts, stops
// and restarts. Processes and the clock are behind System, so it runs in tests
// with neither.
package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/plug"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
)

// System is the machine as the supervisor sees it. Only Launch may block. The
// other methods are called with the supervisor's lock held, so none may call back.
type System interface {
	Now() time.Duration // since boot
	// WakeAt asks for a call of Tick at a time, in place of any earlier request.
	WakeAt(t time.Duration)
	Launch(def *rc.Service, extra Extra) (Process, error)
	// Wait reaps one dead child of init, if there is one.
	Wait() (pid int, status syscall.WaitStatus, ok bool)
	Property(name string) string
	SetProperty(name, value string)
	// OnRestart starts running a service's onrestart commands, and later calls done.
	OnRestart(def *rc.Service, done func())
	// Power asks for a shutdown, as sys.powerctl does, and gives the cause.
	Power(command, cause string)
}

// Extra is what a start adds to a service's definition.
type Extra struct {
	Sigstop    bool
	BesideInit bool   // it runs in the mount namespace of init's own commands
	Literal    bool   // the arguments are already expanded
	Output     int    // if above 0, a descriptor for standard output and error
	Device     string // the node that the option device has matched
	Keep       []int  // descriptors to pass under their numbers
}

// Process is a service's main process, with its descendants.
type Process interface {
	PID() int
	Domain() string
	Signal(sig syscall.Signal) // to them all
	// Reaped reports whether Wait has already returned the main process.
	Reaped() bool
	// Listen passes on what the service reports, from another goroutine, until Finish.
	Listen(func(Report))
	// Stacks says where its threads are, and calls freeze once it needs them stopped. It may block.
	Stacks(freeze func()) (lines []string)
	// Finish follows the death of the main process. It kills what is left, and
	// returns what kept the process from reaching its program, if anything.
	Finish() error
	// Gone reports, once the main process is dead, whether its descendants are too.
	Gone() bool
}

// ErrMissing marks a failure to launch that is not worth trying again until
// someone starts the service by name: its program or its console is absent.
var ErrMissing = errors.New("not found")

// Supervisor holds all service state under one lock. It is safe for concurrent use.
type Supervisor struct {
	// Limits and Profile are set before any start.
	Limits  rehearsal.Limits
	Profile release.Profile
	// UsesUpdates, if set, reports whether an update of APEXes may be why a service crashes.
	UsesUpdates func(name string) bool
	// Ended, if set, hears under the lock of each service that ends by itself, or cannot be started.
	Ended func(def *rc.Service, ok bool)
	// WatchDevice is plug.Watch, but in tests.
	WatchDevice func(log *klog.Logger, pattern string, changed func([]plug.Node))

	sys System
	log *klog.Logger

	mu                                sync.Mutex
	services                          []*service // in the order of their definitions
	byName                            map[string]*service
	byPID                             map[int]*service
	timed                             map[*service]struct{} // those with a deadline
	stopWait, launchWait, restartWait time.Duration         // real time, which tests shorten
	wakeAt                            time.Duration         // 0 if no Tick is due
	execs                             int
	closing                           bool
	launches                          int                        // under way
	strays                            map[int]syscall.WaitStatus // the children reaped meanwhile, which may turn out to be theirs
	hooks                             int                        // runs of onrestart that are under way
	held                              []*service                 // those whose restart waits for the hooks
	waiting                           map[string][]*service      // by the service that they wait for
	named                             map[string]bool            // in some service's option after
	devices                           map[string]plug.Node       // by pattern, the one in use
	reportAt                          time.Duration              // of the next reportWaits, or 0
	vitals                            Vitals                     // but for Down
	holding                           bool                       // updatable services wait
	delayed                           []*service                 // those that were started meanwhile
	postData                          bool
}

// New returns a supervisor with no services.
func New(sys System, log *klog.Logger) *Supervisor {
	return &Supervisor{
		stopWait: stopWait, launchWait: launchWait, restartWait: restartWait, sys: sys, log: log,
		byName: map[string]*service{}, byPID: map[int]*service{}, timed: map[*service]struct{}{},
		waiting: map[string][]*service{}, named: map[string]bool{}, devices: map[string]plug.Node{}, WatchDevice: plug.Watch,
	}
}

// Define adds the services that are new. One that overrides a running service
// takes effect at its next start.
func (s *Supervisor) Define(defs []*rc.Service) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, def := range defs {
		svc := s.byName[def.Name]
		if svc == nil {
			svc = new(service)
			s.services, s.byName[def.Name] = append(s.services, svc), svc
		}
		if svc.def != def {
			svc.def, svc.oneshot, svc.extra.Sigstop, svc.optOut = def, def.Oneshot, def.Sigstop, def.Disabled
			svc.disabled = def.Disabled && svc.proc == nil
			for _, name := range def.After {
				s.named[name] = true
			}
			s.watchDevice(def.Device)
		}
	}
}

// Verb is something that can be done to a service.
type Verb int

// The verbs.
const (
	Start          Verb = iota
	StartIfEnabled      // as its class does: a disabled service starts once it is enabled
	Stop                // and disable
	Reset               // stop, leaving it to start with its class
	Restart             // or start
	RestartIfRunning
	RestartIfEnabled
	Enable
	SigstopOn
	SigstopOff
	OneshotOn
	OneshotOff
	ResetIfPostData // if it started after MarkPostData
	StartIfPostData // if that reset stopped it
)

// Do applies a verb to the service of that name. If that ends its processes, Do
// waits a while for them to be gone, so that what they held is free.
func (s *Supervisor) Do(verb Verb, name string) error {
	wait, err := s.order(verb, name)
	wait()
	return err
}

func (s *Supervisor) order(verb Verb, name string) (wait func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	svc, err := s.find(name)
	if err == nil {
		err = s.apply(verb, svc)
	}
	if err != nil || svc.state != Stopping || verb != Stop && verb != Reset && verb != ResetIfPostData && svc.next != comeBack {
		return func() {}, err
	}
	return s.departure(svc), nil
}

// DoInterface applies a verb to the service that provides "name/instance".
func (s *Supervisor) DoInterface(verb Verb, name string) error {
	for _, def := range s.Definitions() {
		if slices.Contains(def.Interfaces, name) {
			return s.Do(verb, def.Name)
		}
	}
	return fmt.Errorf("no service has the interface '%s'", name)
}

// Control carries out ctl.ACTION=TARGET.
func (s *Supervisor) Control(action, target string) error {
	name, byInterface := strings.CutPrefix(action, "interface_")
	verb, known := map[string]Verb{
		"start": Start, "stop": Stop, "restart": Restart,
		"sigstop_on": SigstopOn, "sigstop_off": SigstopOff, "oneshot_on": OneshotOn, "oneshot_off": OneshotOff,
	}[name]
	switch {
	case !known:
		return fmt.Errorf("there is no control message ctl.%s", action)
	case byInterface:
		return s.DoInterface(verb, target)
	}
	return s.Do(verb, target)
}

// DoClass applies a verb to each service of a class, logging those that fail.
func (s *Supervisor) DoClass(verb Verb, class string) {
	// The lock is let go between services, so a large class holds up no reaping.
	for _, def := range s.Definitions() {
		if !slices.Contains(def.Classes, class) {
			continue
		}
		wait, err := s.order(verb, def.Name)
		if err != nil {
			s.log.Errorf("class %s: %v", class, err)
		}
		defer wait() // they end side by side
	}
}

// HasIdle reports whether a class has a service that is not running.
func (s *Supervisor) HasIdle(class string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.services, func(svc *service) bool { return svc.proc == nil && slices.Contains(svc.def.Classes, class) })
}

// Definitions lists the services in order.
func (s *Supervisor) Definitions() []*rc.Service {
	s.mu.Lock()
	defer s.mu.Unlock()
	defs := make([]*rc.Service, len(s.services))
	for i, svc := range s.services {
		defs[i] = svc.def
	}
	return defs
}

func (s *Supervisor) find(name string) (*service, error) {
	if svc := s.byName[name]; svc != nil {
		return svc, nil
	}
	return nil, fmt.Errorf("no rc file defines the service '%s'", name)
}

// Exit is how a process ended.
type Exit struct {
	Status  syscall.WaitStatus
	Failure error // what kept it from reaching its program
	Hung    bool  // its watchdog has ended it
}

// OK reports whether the program ran and exited with status 0.
func (e Exit) OK() bool { return e.Failure == nil && e.Status == 0 && !e.Hung }

func (e Exit) String() string {
	switch {
	case e.Failure != nil:
		return servicelist.NotStarted + e.Failure.Error()
	case e.Hung:
		return Exit{Status: e.Status}.String() + ", from its watchdog"
	case e.Status.Signaled():
		return fmt.Sprintf("received signal %d (%v)", int(e.Status.Signal()), e.Status.Signal())
	}
	return fmt.Sprintf("exited with status %d", e.Status.ExitStatus())
}

// Exec runs a program once, as a service that is forgotten when it ends.
func (s *Supervisor) Exec(def *rc.Service, extra Extra) (<-chan Exit, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if def.Name == "" {
		s.execs++
		def.Name = fmt.Sprintf("exec %d (%s)", s.execs, def.Args[0])
	}
	extra.Literal = true
	return s.runOnce(&service{def: def, extra: extra, temporary: true})
}

// ExecStart starts a service, makes it a oneshot, and tells of its end.
func (s *Supervisor) ExecStart(name string) (<-chan Exit, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	svc, err := s.find(name)
	if err != nil {
		return nil, err
	}
	return s.runOnce(svc)
}

func (s *Supervisor) runOnce(svc *service) (<-chan Exit, error) {
	if err := s.mustWait(svc); err != nil {
		return nil, err
	}
	if name := s.unreadyPrerequisite(svc); name != "" && svc.proc == nil {
		return nil, fmt.Errorf("service '%s' needs '%s', which is not ready: use start, which waits without holding up other commands", svc.def.Name, name)
	}
	svc.oneshot = true
	done := svc.watch() // first, as it may end before start returns
	if err := s.start(svc); err != nil {
		svc.watchers = slices.DeleteFunc(svc.watchers, func(c chan Exit) bool { return c == done })
		return nil, err
	}
	return done, nil
}

// Reap collects every dead child, orphans included. Call it on SIGCHLD.
func (s *Supervisor) Reap() {
	for s.reapOne() {
	}
}

func (s *Supervisor) reapOne() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	pid, status, ok := s.sys.Wait()
	if svc := s.byPID[pid]; ok && svc != nil {
		delete(s.byPID, pid)
		s.exited(svc, status)
	} else if ok && s.launches > 0 {
		s.strays[pid] = status
	}
	return ok
}

// Tick does what has come due: restarts, timeouts and delayed kills.
func (s *Supervisor) Tick() {
	for _, svc := range s.due() {
		done := make(chan struct{})
		s.log.Go("restarting a service", func() {
			defer close(done)
			s.mu.Lock()
			defer s.mu.Unlock()
			if _, timed := s.timed[svc]; timed && svc.deadline <= s.sys.Now() { // it may have changed
				delete(s.timed, svc)
				s.expired(svc)
			}
		})
		select {
		case <-done:
		case <-time.After(s.restartWait):
		}
	}
}

// due returns the services whose deadline has passed, and asks for a Tick at the next one.
func (s *Supervisor) due() (due []*service) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.sys.Now()
	if s.wakeAt = 0; s.reportAt > now {
		s.wake(s.reportAt)
	} else if s.reportAt > 0 {
		s.reportWaits()
	}
	for svc := range s.timed {
		if svc.deadline <= now {
			due = append(due, svc)
		} else {
			s.wake(svc.deadline)
		}
	}
	slices.SortFunc(due, func(a, b *service) int { return cmp.Compare(a.started, b.started) })
	return due
}

// setDeadline replaces the service's one deadline, whose meaning follows from its state.
func (s *Supervisor) setDeadline(svc *service, t time.Duration) {
	svc.deadline, s.timed[svc] = t, struct{}{}
	s.wake(t)
}

func (s *Supervisor) wake(t time.Duration) {
	if s.wakeAt == 0 || t < s.wakeAt {
		s.wakeAt = t
		s.sys.WakeAt(t)
	}
}
