package boot

import (
	"strings"
	"time"

	"github.com/seinit/seinit/internal/pid1/health"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// afterTrial is an ordinary restart. No boot loader knows the word, so none stops to wait for a person.
const afterTrial = "reboot,trial_failed"

// slotWait is enough to read both slots from a slow card.
const slotWait = 3 * time.Minute

func (s *system) newJudge() *health.Judge {
	return health.New(health.Config{
		Log:       s.log,
		Property:  func(name string) string { return s.props.Get(name) },
		Vitals:    func() supervisor.Vitals { return s.supervisor.Vitals() },
		Failures:  func() []supervisor.Failure { return s.supervisor.Failures() },
		Functions: func() (working, excused []health.Function) { return health.Look(s.root, s.props.Get) },
		Reboot:    func(cause string) { s.requestShutdown(afterTrial, cause) },
	})
}

// failBoot ends the boot because of a critical service, or one with reboot_on_failure.
func (s *system) failBoot(command, cause string) {
	if strings.HasPrefix(command, "reboot") && s.judge.Trying() {
		command = afterTrial
	}
	s.requestEnding(command, ending{cause: cause, failed: true})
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
