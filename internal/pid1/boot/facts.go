package boot

import (
	"os"
	"strconv"
	"time"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/firststage"
)

func (s *system) setNumber(name string, n int64) { s.set(name, strconv.FormatInt(n, 10)) }

// publishFacts sets the properties in which init describes the machine and the boot so far.
func (s *system) publishFacts(secondStage time.Duration) {
	policy := takeTime(selinuxVariable, secondStage)
	first := takeTime(firstStageVariable, policy)
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "first stage", Start: first, End: policy})
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "policy", Start: policy, End: secondStage})
	if s.profile.Has(release.BootTimeInNanoseconds) {
		s.setNumber("ro.boottime.init", int64(first))
		s.setNumber("ro.boottime.init.first_stage", int64(policy-first))
		s.setNumber("ro.boottime.init.selinux", int64(secondStage-policy))
	} else {
		s.setNumber("ro.boottime.init", first.Milliseconds())
		s.setNumber("ro.boottime.init.selinux", (secondStage - policy).Milliseconds())
	}
	// The first stage leaves these, be it Android's or ours.
	for variable, name := range map[string]string{
		"INIT_MODULE_DURATION_MS": "ro.boottime.init.modules", "INIT_AVB_VERSION": "ro.boot.avb_version", firststage.VerityModeVariable: "ro.boot.veritymode",
	} {
		if value := os.Getenv(variable); value != "" && s.props.Get(name) == "" {
			s.set(name, value)
		}
		_ = os.Unsetenv(variable)
	}
	s.android.PublishProperties()
}
