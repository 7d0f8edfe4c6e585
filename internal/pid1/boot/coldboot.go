package boot

import (
	"time"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// How ueventd says that the devices found at boot have their nodes.
const (
	coldbootFile     = "/dev/.coldboot_done"
	coldbootProperty = "ro.cold_boot_done"
)

// coldbootLimit is how long our own image waits for a ueventd that a driver has hung. Android waits for ever.
const coldbootLimit = time.Minute

func (s *system) waitForColdboot() {
	started := timeline.Now()
	if s.supervisor.Status("ueventd").State == supervisor.Stopped && s.props.Get(coldbootProperty) != "true" && !s.root.Exists(coldbootFile) {
		s.log.Errorf("no service named ueventd was started on early-init, so init does not wait for device nodes")
		return
	}
	defer s.commands.Waiting("ueventd's coldboot")()
	var limit <-chan time.Time
	if s.profile.Own() {
		limit = time.After(coldbootLimit)
	}
	if !s.awaitColdboot(limit) {
		s.log.Errorf("ueventd's coldboot has not ended after %v: the boot goes on, though device nodes may be missing", coldbootLimit)
	}
	s.setNumber("ro.boottime.init.cold_boot_wait", (timeline.Now() - started).Milliseconds())
}

func (s *system) awaitColdboot(limit <-chan time.Time) (inTime bool) {
	if s.profile.Has(release.ColdbootProperty) {
		return s.engine.WaitProperty(coldbootProperty, "true", limit)
	}
	for !s.root.Exists(coldbootFile) && !s.stopping.Load() {
		select {
		case <-limit:
			return false
		case <-time.After(5 * time.Millisecond):
		}
	}
	if s.profile.Own() && s.props.Get(coldbootProperty) == "" {
		s.set(coldbootProperty, "true")
	}
	return true
}
