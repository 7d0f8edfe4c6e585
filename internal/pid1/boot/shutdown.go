package boot

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/pid1/power"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

const (
	// defaultGrace is what services get, unless ro.build.shutdown_timeout says otherwise.
	defaultGrace = 6 * time.Second
	thermalGrace = 3 * time.Second
	// orderedStop is the most that the options after and stop_signal add to that.
	orderedStop = 30 * time.Second
	// triggerWait is for the actions of `on shutdown`. Android would wait for ever.
	triggerWait = time.Minute
	killWait    = supervisor.KillWait
	// storageWait is for each step that needs a disk.
	storageWait = 20 * time.Second
	// slotWait is enough to read both slots from a slow card.
	slotWait = 3 * time.Minute

	// afterTrial is an ordinary restart. No boot loader knows the word, so none stops to wait for a person.
	afterTrial = "reboot,trial_failed"
)

// ending is a request for a shutdown, and why it was made.
type ending struct {
	power.Request
	cause  string
	failed bool         // a service that the system cannot do without has failed
	reset  func() error // if not nil, decides a factory reset once nothing is mounted
}

// requestShutdown does not block. Of several requests, the first counts.
func (s *system) requestShutdown(command, cause string) {
	s.requestEnding(command, ending{cause: cause})
}

func (s *system) requestReset(value string) error {
	if value != "1" {
		return nil
	}
	decide, err := s.storage.PlanReset()
	if s.log.Check("empty /data", err); err == nil && !s.requestEnding("reboot,factory_reset", ending{cause: "a factory reset was asked for", reset: decide}) {
		err = errors.New("the system is shutting down already")
	}
	return err
}

func (s *system) requestEnding(command string, e ending) (taken bool) {
	var err error
	switch e.Request, err = power.Parse(command); {
	case err != nil:
		s.log.Errorf("sys.powerctl: %v", err)
	case s.stopping.CompareAndSwap(false, true):
		s.engine.Interrupt() // not one more command, whichever goroutine runs next
		s.stop <- e
		return true
	}
	return false
}

// shutDown ends the system. No step can hold it up beyond its deadline. It returns only if the kernel refuses.
func (s *system) shutDown(e ending) error {
	s.log.Warnf("shutting down (%s): %s", e.Reason(), e.cause)
	if e.Reboot && e.Target() == "userspace" {
		s.log.Warnf("a userspace reboot is unsupported, so the kernel restarts too")
	}
	s.leaveReason(e.Reason(), e.cause)
	s.closeTrials(e.cause, e.failed)
	grace := defaultGrace
	if n, err := strconv.ParseUint(s.props.Get("ro.build.shutdown_timeout"), 10, 16); err == nil {
		grace = time.Duration(n) * time.Second
	}
	trigger := max(grace, triggerWait)
	if n, err := strconv.ParseUint(s.props.Get("ro.build.shutdown_trigger_timeout"), 10, 16); err == nil {
		trigger = time.Duration(n) * time.Second
	}
	extra := orderedStop
	if e.Thermal() {
		grace, trigger, extra = min(grace, thermalGrace), min(trigger, thermalGrace), 0
	}
	s.within(max(trigger, time.Second), "the shutdown trigger", s.runShutdownTrigger)
	s.within(extra+grace+3*killWait, "stopping the services", func() { s.stopServices(grace, extra) })
	s.within(storageWait, "unmounting what vold and apexd have mounted", s.android.ReleaseMounts)
	s.within(grace+killWait, "stopping the last services", func() { supervisor.Await(s.supervisor.SignalAll(unix.SIGTERM, true), grace/2) })
	if command, recovery := e.Message(); command != "" {
		s.within(storageWait, "the boot loader's message", func() { s.log.Check("tell the boot loader", s.tellBootloader(command, recovery)) })
	}
	s.saveStorage()
	if e.reset != nil {
		s.within(storageWait, "the factory reset", func() { s.log.Check("empty /data", e.reset()) })
	}
	s.log.Warnf("Reboot ending, jumping to kernel")
	return fmt.Errorf("the kernel refuses to %s: %w", e.Reason(), s.kernel.Power(e.Request))
}

// within waits for run, but no longer than limit.
func (s *system) within(limit time.Duration, what string, run func()) {
	s.log.Error(s.log.Within(limit, what, func() error { run(); return nil }))
}

// closeTrials comes first in a shutdown, as a system that is going down proves nothing.
func (s *system) closeTrials(cause string, failed bool) {
	s.within(storageWait, "recording how the boot ended", func() {
		s.judge.Close(cause)
		if failed {
			s.updater.BootFailed(cause)
		}
	})
	if failed {
		s.within(slotWait, "examining the slot", func() { s.slot.Failed(cause) })
	}
}

// leaveReason stores what the next boot shows as sys.boot.reason.last and sys.boot.cause.last.
func (s *system) leaveReason(reason, cause string) {
	s.set("persist.sys.boot.reason", valid.Fit(reason))
	s.set("persist.sys.boot.cause", valid.Fit(cause))
}

func (s *system) runShutdownTrigger() {
	done := make(chan struct{})
	s.engine.Trigger("shutdown")
	s.engine.Step(func() {
		s.engine.Interrupt() // as on Android, the events that it has queued do not run
		close(done)
	})
	s.log.Go("the action queue", s.engine.Serve)
	<-done
}

func (s *system) stopServices(grace, extra time.Duration) {
	s.engine.Interrupt()
	if s.vendor != nil {
		s.vendor.Close()
	}
	s.supervisor.Close()
	defer s.log.After(100*time.Millisecond, "hanging up", s.supervisor.HangUpAgain).Stop()
	// Half the time is left for those that have to be killed, as on Android.
	s.supervisor.StopAll(grace/2, extra)
}

// saveStorage ends every process, and leaves the file systems clean.
// The watchdog is fed until then, and guards what the kernel does afterwards.
func (s *system) saveStorage() {
	feeders := make(chan []int, 1)
	if s.supervisor != nil {
		s.within(killWait, "ending all processes", func() {
			s.supervisor.Close()
			s.supervisor.SignalAll(unix.SIGKILL, true)
			feeders <- s.supervisor.WatchdogFeeders()
		})
	}
	var spared []int
	if len(feeders) > 0 {
		spared = <-feeders
	}
	if s.kernel.KillAll(spared...); spared != nil {
		defer s.kernel.KillAll()
	}
	if s.props != nil {
		s.within(storageWait, "storing persistent properties", s.props.Flush)
	}
	s.within(storageWait, "saving the time", s.saved.Save)
	if s.storage == nil {
		s.within(storageWait, "sync", s.kernel.Sync)
		return
	}
	s.log.Check("unmount everything", s.storage.Shutdown(storageWait))
}

func (s *system) tellBootloader(command, recovery string) error {
	entries, _ := s.storage.ReadFstab("")
	for _, e := range entries {
		if e.MountPoint == "/misc" {
			return power.WriteMessage(e.Device, command, recovery)
		}
	}
	return errors.New("the fstab has no /misc")
}

// fatalTarget is empty on our own image, unless it is asked for: a boot loader would wait there for a person.
func (s *system) fatalTarget() string {
	target := s.params.Get("init_fatal_reboot_target")
	if target == "" && !s.profile.Own() {
		return "bootloader"
	}
	return target
}

// fatal reports what init cannot survive, and reboots. Were init to exit, the kernel would panic.
func (s *system) fatal(cause error) {
	s.stopping.Store(true)
	request, _ := power.Parse("reboot," + s.fatalTarget())
	s.log.Errorf("fatal: %v", cause)
	s.log.Errorf("rebooting (%s)", request.Reason())
	_ = s.log.Guard("saving what can be saved", func() error {
		if s.props == nil {
			s.within(slotWait, "examining the slot", func() { s.slot.Failed(cause.Error()) })
			s.within(storageWait, "sync", s.kernel.Sync)
			return nil
		}
		s.engine.Interrupt()
		s.leaveReason("reboot,init_fatal", cause.Error())
		s.closeTrials(cause.Error(), true)
		s.saveStorage()
		return nil
	})
	s.log.Errorf("cannot reboot: %v", s.kernel.Power(request))
}
