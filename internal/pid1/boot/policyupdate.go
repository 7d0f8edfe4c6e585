package boot

import (
	"syscall"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/pid1/health"
	"github.com/seinit/seinit/internal/pid1/policyupdate"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// policyRequests makes the judge of trials and the updater, and returns the properties that ask it, the slot or the shutdown for something.
func (s *system) policyRequests() map[string]func(value string) error {
	s.judge = health.New(health.Config{
		Log:       s.log,
		Property:  func(name string) string { return s.props.Get(name) },
		Vitals:    func() supervisor.Vitals { return s.supervisor.Vitals() },
		Failures:  func() []supervisor.Failure { return s.supervisor.Failures() },
		Functions: func() (working, excused []health.Function) { return health.Look(s.root, s.props.Get) },
		Reboot:    func(cause string) { s.requestShutdown(afterTrial, cause) },
	})
	s.updater = policyupdate.New(policyupdate.Config{
		Root: s.root, Log: s.log, Disabled: s.context == "", Quiet: !s.profile.Own(), Judge: s.judge,
		SetProperty: func(name, value string) error { return s.props.Set(name, value) },
		Property:    func(name string) string { return s.props.Get(name) },
		Reloading:   func() error { return s.props.PrepareReload() },
		Reloaded:    s.followPolicy,
	})
	return map[string]func(string) error{
		policyupdate.ReloadProperty: func(value string) error {
			defer footprint.TrimSoon() // an offer can take many times init's own size
			return s.updater.Request(policyupdate.ReloadProperty, value)
		},
		factory.ResetProperty:        s.requestReset,
		slots.ConfirmProperty:        func(string) error { return s.slot.Confirm() },
		slots.InstalledProperty:      s.slot.Installed,
		policyupdate.ConfirmProperty: func(value string) error { return s.updater.Request(policyupdate.ConfirmProperty, value) },
	}
}

// followPolicy has all that holds labels take them anew.
func (s *system) followPolicy() error {
	if err := s.props.ReloadContexts(); err != nil {
		return err
	}
	s.labels.Load()
	s.launcher.PolicyChanged()
	if err := s.firewall.Reload(); err != nil {
		return err
	}
	s.vendor.Renew()
	if pid := s.supervisor.Status("ueventd").PID; pid > 0 {
		s.log.Check("tell ueventd of the new policy", syscall.Kill(pid, syscall.SIGHUP))
	}
	return nil
}
