package boot

import (
	"syscall"

	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/pid1/policyupdate"
)

// policyRequests makes the updater, and returns the properties that it answers to.
func (s *system) policyRequests() map[string]func(value string) {
	s.updater = policyupdate.New(policyupdate.Config{
		Root: s.root, Log: s.log, Disabled: s.context == "",
		SetProperty: func(name, value string) error { return s.props.Set(name, value) },
		Reloading:   func() error { return s.props.PrepareReload() },
		Reloaded:    s.followPolicy,
	})
	return map[string]func(string){
		policyupdate.ReloadProperty: func(value string) {
			s.updater.Request(policyupdate.ReloadProperty, value)
			footprint.Rest() // an offer can take many times init's own size
		},
		policyupdate.ConfirmProperty: func(value string) { s.updater.Request(policyupdate.ConfirmProperty, value) },
		"sys.boot_completed":         func(string) { s.settleTrial() },
	}
}

// settleTrial confirms the policy on trial if the boot has completed. The
// shutdown calls it too, lest it unmount /data before the request is served.
func (s *system) settleTrial() {
	if s.props.Get("sys.boot_completed") == "1" {
		s.updater.BootCompleted()
	}
}

// followPolicy has all that holds labels take them anew.
func (s *system) followPolicy() error {
	if err := s.props.ReloadContexts(); err != nil {
		return err
	}
	if err := s.loadLabels(); err != nil {
		return err
	}
	s.launcher.PolicyChanged()
	if err := s.loadPacketLabels(); err != nil {
		return err
	}
	s.vendor.Renew()
	if pid := statusOf(s.supervisor, "ueventd").PID; pid > 0 {
		s.check("tell ueventd of the new policy", syscall.Kill(pid, syscall.SIGHUP))
	}
	return nil
}
