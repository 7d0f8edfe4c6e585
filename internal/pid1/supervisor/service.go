package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
)

const (
	gentleDelay    = 200 * time.Millisecond // from TERM to KILL under gentle_kill
	onRestartLimit = 5 * time.Second        // that onrestart commands may delay a restart
	retryDelay     = time.Second            // after a fork failed for lack of resources
	crashesAllowed = 4                      // of a critical service, within its window
)

// CriticalReboot is what a critical service without a target asks for on our own image. It is an
// ordinary restart, where Android's would leave the boot loader waiting for a person.
const CriticalReboot = "reboot,critical_service"

// The states, which are the values of init.svc.NAME. A service that was never started has none.
const (
	Running    = "running"
	Stopping   = "stopping"
	Stopped    = "stopped"
	Restarting = "restarting"
)

// intent is what follows the death of a service's process.
type intent int

const (
	asDefined intent = iota // restart, unless it is a oneshot
	stayDown
	comeBack // whether or not it is a oneshot
)

type service struct {
	def       *rc.Service
	extra     Extra
	temporary bool // of an exec command: it has no properties
	oneshot   bool
	optOut    bool // its rc file disables it, and no enable has undone that
	disabled  bool // its class does not start it
	wanted    bool // its class was started while it was disabled

	state     string
	published string        // lags while onrestart commands run
	due       time.Duration // of the restart
	hasRun    bool
	jobDone   bool // it is periodic, and its last run has ended well
	postData  bool // it was last started after MarkPostData
	resume    bool // ResetIfPostData found it running
	proc      Process
	next      intent
	started   time.Duration
	deadline  time.Duration
	watchers  []chan Exit
	readiness

	domain     string
	starts     int
	deaths     deaths
	crashes    int
	firstCrash time.Duration
	last       string // why it last exited or failed to start
}

func (svc *service) watch() <-chan Exit {
	c := make(chan Exit, 1)
	svc.watchers = append(svc.watchers, c)
	return c
}

func (s *Supervisor) apply(verb Verb, svc *service) error {
	switch verb {
	case Start:
		return s.start(svc)
	case StartIfEnabled:
		if svc.wanted = svc.disabled; !svc.disabled {
			return s.start(svc)
		}
	case Enable:
		svc.disabled, svc.optOut = false, false
		if svc.wanted {
			return s.start(svc)
		}
	case Stop, Reset:
		svc.disabled = svc.disabled || verb == Stop || svc.optOut
		s.stop(svc, stayDown)
	case Restart, RestartIfRunning, RestartIfEnabled:
		switch {
		case verb == RestartIfEnabled && svc.disabled:
		case svc.proc != nil:
			svc.disabled = false
			s.stop(svc, comeBack)
		case verb != RestartIfRunning && svc.state != Restarting:
			return s.start(svc)
		}
	case ResetIfPostData:
		if svc.postData {
			svc.resume = svc.resume || svc.proc != nil
			return s.apply(Reset, svc)
		}
	case StartIfPostData:
		if svc.resume {
			svc.resume = false
			return s.start(svc)
		}
	case SigstopOn, SigstopOff:
		svc.extra.Sigstop = verb == SigstopOn
	case OneshotOn, OneshotOff:
		svc.oneshot = verb == OneshotOn
	}
	return nil
}

func (s *Supervisor) start(svc *service) error {
	if s.closing && !survivesShutdown(svc.def) {
		return fmt.Errorf("service '%s' is not started: the system is shutting down", svc.def.Name)
	}
	if err := s.mustWait(svc); err != nil {
		s.log.Infof("%v", err)
		if !slices.Contains(s.delayed, svc) {
			s.delayed = append(s.delayed, svc)
		}
		return nil
	}
	svc.disabled, svc.wanted = false, false
	if svc.proc != nil {
		if svc.next == stayDown {
			svc.next = comeBack
		}
		return nil
	}
	delete(s.timed, svc)
	if s.holdBack(svc) {
		return nil
	}
	svc.postData, svc.jobDone, svc.extra.Device = s.postData, false, s.devices[svc.def.Device].Path
	if svc.def.Unsafe != "" {
		return s.failed(svc, fmt.Errorf("its identity is in doubt: %s", svc.def.Unsafe))
	}
	return s.launch(svc)
}

// failed settles a service that could not be launched.
func (s *Supervisor) failed(svc *service, err error) error {
	exit := Exit{Failure: err}
	svc.last = exit.String()
	if _, unset := errors.AsType[rc.UnsetError](err); unset {
		// On Android it is the child that finds this out, so it is a crash like any other.
		svc.starts++
		s.ended(svc, exit)
	} else {
		s.notStarted(svc, exit)
	}
	if svc.def.File == "" {
		return fmt.Errorf("cannot start service '%s': %w", svc.def.Name, err)
	}
	return fmt.Errorf("cannot start service '%s' (%s): %w", svc.def.Name, svc.def.Pos, err)
}

func (s *Supervisor) notStarted(svc *service, exit Exit) {
	s.setReady(svc, false)
	svc.disabled = svc.disabled || errors.Is(exit.Failure, ErrMissing)
	if s.Ended != nil && !s.closing {
		s.Ended(svc.def, false)
	}
	s.noteDeath(svc, exit)
	switch {
	case svc.def.RebootOnFailure != "":
		s.sys.Power(svc.def.RebootOnFailure, fmt.Sprintf("service '%s' %s", svc.def.Name, svc.last))
	case scarce(exit.Failure) && !svc.oneshot && svc.next != stayDown:
		s.setState(svc, Restarting)
		s.setDeadline(svc, s.sys.Now()+retryDelay)
	case s.Profile.Own() && errors.Is(exit.Failure, syscall.EIO) && !svc.oneshot && svc.next != stayDown:
		// The disk may answer the next time, and nobody is there to start it by hand.
		s.setState(svc, Restarting)
		s.setDeadline(svc, s.sys.Now()+rc.DefaultRestartPeriod)
	case svc.state != "":
		delete(s.timed, svc)
		s.setState(svc, Stopped)
	}
	s.settle(svc, exit)
}

// scarce reports whether err is a shortage that may pass.
func scarce(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.EAGAIN || errno == syscall.ENOMEM || errno == syscall.EMFILE ||
		errno == syscall.ENFILE || errno == syscall.ENOSPC
}

func (s *Supervisor) stop(svc *service, next intent) {
	svc.wanted, svc.next, svc.deaths.down = false, next, false
	s.delayed = slices.DeleteFunc(s.delayed, func(other *service) bool { return other == svc })
	svc.awaits, svc.ranForDevice = "", false
	s.setReady(svc, false)
	switch {
	case svc.proc == nil:
		delete(s.timed, svc)
		svc.published = "" // Android says so again, which fires triggers
		s.setState(svc, Stopped)
	case svc.state == Stopping:
	case svc.def.StopSignal != 0:
		s.signal(svc, svc.def.StopSignal)
		s.setDeadline(svc, s.sys.Now()+svc.def.StopTimeout)
	case svc.def.GentleKill:
		s.signal(svc, syscall.SIGTERM)
		s.setDeadline(svc, s.sys.Now()+gentleDelay)
	default:
		s.signal(svc, syscall.SIGKILL)
	}
}

func (s *Supervisor) signal(svc *service, sig syscall.Signal) {
	svc.proc.Signal(sig)
	s.setReady(svc, false)
	s.setState(svc, Stopping)
}

func (s *Supervisor) expired(svc *service) {
	if svc.proc == nil {
		if svc.awaits == "" {
			s.setState(svc, Restarting)
		}
		s.log.Error(s.start(svc))
		return
	}
	if svc.state == Running {
		s.checkTimers(svc)
		return
	}
	if svc.def.StopSignal != 0 && !svc.hung {
		s.log.Warnf("Service '%s' is killed: it has not ended %v after its stop_signal", svc.def.Name, svc.def.StopTimeout)
	}
	s.signal(svc, syscall.SIGKILL)
}

func (s *Supervisor) exited(svc *service, status syscall.WaitStatus) {
	proc := svc.proc
	svc.proc = nil
	forked := status == 0 && svc.next == asDefined && !svc.def.Console && s.Profile.Own() && !proc.Gone()
	exit := Exit{status, proc.Finish(), svc.hung}
	svc.last = exit.String()
	logf := s.log.Infof
	if !exit.OK() && svc.next == asDefined {
		logf = s.log.Errorf
	}
	logf("Service '%s' (pid %d) %s", svc.def.Name, proc.PID(), svc.last)
	if forked {
		svc.last += ", and what it left in the background was killed"
		s.log.Errorf("service '%s' has left processes in the background, which are killed with it. "+
			"If it is a daemon, give it the option that keeps it in the foreground, such as -f, -D or --nodaemon", svc.def.Name)
	}
	s.ended(svc, exit)
}

// ended decides what follows the end of a service.
func (s *Supervisor) ended(svc *service, exit Exit) {
	delete(s.timed, svc)
	crashed := !exit.OK() && svc.next == asDefined
	// A oneshot that has done its work stays ready, but one that was to report must have done so.
	done := exit.OK() && svc.next == asDefined
	s.setReady(svc, done && svc.oneshot && (svc.ready || !svc.def.ReportsReady))
	svc.jobDone = done && svc.def.Periodic
	if s.Ended != nil && svc.next == asDefined && !s.closing {
		s.Ended(svc.def, !crashed)
	}
	if crashed && svc.def.RebootOnFailure != "" {
		s.sys.Power(svc.def.RebootOnFailure, fmt.Sprintf("service '%s' %s", svc.def.Name, svc.last))
	}
	if crashed || svc.next == asDefined && !svc.oneshot {
		s.noteDeath(svc, exit)
	}
	if svc.next == asDefined && svc.oneshot {
		svc.disabled, svc.next, svc.ranForDevice = true, stayDown, svc.def.Device != ""
	}
	if crashed && svc.next == asDefined && (svc.def.Critical != nil || s.UsesUpdates != nil && s.UsesUpdates(svc.def.Name)) && !s.closing {
		s.countCrash(svc)
	}
	if crashed && svc.next == asDefined && !s.Limits.Starts.Allows(svc.starts+1) {
		s.log.Errorf("Service '%s' is left stopped after %d starts; a device would go on restarting it", svc.def.Name, svc.starts)
		svc.disabled, svc.next = true, stayDown
	}
	if svc.next == stayDown || s.closing {
		s.setState(svc, Stopped)
	} else {
		s.scheduleRestart(svc, exit.OK())
	}
	s.settle(svc, exit)
}

// settle tells those who wait for a service that it has no process.
func (s *Supervisor) settle(svc *service, exit Exit) {
	for _, c := range svc.watchers {
		c <- exit
	}
	svc.watchers = nil
	s.release()
}

func (s *Supervisor) countCrash(svc *service) {
	now, critical := s.sys.Now(), cmp.Or(svc.def.Critical, &rc.Critical{Window: rc.DefaultCrashWindow})
	booted := s.sys.Property("sys.boot_completed") == "1"
	if svc.crashes == 0 || booted && now >= svc.firstCrash+critical.Window {
		svc.firstCrash, svc.crashes = now, 0
	}
	svc.crashes++
	if svc.crashes <= crashesAllowed || boolean.True(s.sys.Property("init.svc_debug.no_fatal."+svc.def.Name)) {
		return
	}
	when := "before the boot completed"
	if booted {
		when = "within " + critical.Window.String()
	}
	if svc.def.Critical == nil {
		s.blameUpdate(svc, fmt.Sprintf("failed %d times %s", svc.crashes, when))
		return
	}
	target := critical.Target
	if target == "" && s.Profile.Has(release.CriticalTakesFatalTarget) {
		target = s.sys.Property("ro.boot.init_fatal_reboot_target")
	}
	command := "reboot," + cmp.Or(target, "bootloader")
	if target == "" && s.Profile.Own() {
		command = CriticalReboot
	}
	s.sys.Power(command, fmt.Sprintf("critical service '%s' failed %d times %s", svc.def.Name, svc.crashes, when))
}

// setState publishes the state last, so that who waits for it finds the rest.
func (s *Supervisor) setState(svc *service, state string) {
	changed := svc.published != state
	svc.state, svc.published = state, state
	if svc.temporary || !changed {
		return
	}
	if state == Stopped && svc.starts > 0 && s.Profile.Has(release.DebugPID) {
		s.sys.SetProperty("init.svc_debug_pid."+svc.def.Name, "")
	}
	s.sys.SetProperty("init.svc."+svc.def.Name, state)
}

func (s *Supervisor) publishProcess(svc *service) {
	if svc.temporary {
		return
	}
	if !svc.hasRun {
		svc.hasRun = true
		s.sys.SetProperty("ro.boottime."+svc.def.Name, strconv.FormatInt(int64(svc.started), 10))
	}
	if s.Profile.Has(release.DebugPID) {
		s.sys.SetProperty("init.svc_debug_pid."+svc.def.Name, strconv.Itoa(svc.proc.PID()))
	}
}
