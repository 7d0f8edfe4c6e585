package boot

import (
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// How ueventd says that the devices found at boot have their nodes.
const (
	coldbootFile     = "/dev/.coldboot_done"
	coldbootProperty = "ro.cold_boot_done"
)

// leaveNodesToUeventd removes the first stage's nodes that, up to Android 9,
// the policy lets neither init relabel nor ueventd replace.
func (s *system) leaveNodesToUeventd() {
	if s.release < release.Android10 && s.context != "" && s.root.Exists("/init.rc") {
		_, _ = unix.Unlink(os.DevNull), unix.Unlink("/dev/ptmx") // absent after Android's own first stage
	}
}

func (s *system) waitForColdboot() {
	started := timeline.Now()
	if statusOf(s.supervisor, "ueventd").State == supervisor.Stopped && s.props.Get(coldbootProperty) != "true" && !s.root.Exists(coldbootFile) {
		s.log.Errorf("no service named ueventd was started on early-init, so init does not wait for device nodes")
		return
	}
	defer s.commands.Waiting("ueventd's coldboot")()
	if s.release >= release.Android11 {
		s.engine.WaitProperty(coldbootProperty, "true", nil)
	} else {
		// These policies keep ueventd from the property socket.
		for !s.root.Exists(coldbootFile) && !s.stopping.Load() {
			time.Sleep(5 * time.Millisecond)
		}
		if !s.android() && s.props.Get(coldbootProperty) == "" {
			s.set(coldbootProperty, "true")
		}
	}
	s.setNumber("ro.boottime.init.cold_boot_wait", (timeline.Now() - started).Milliseconds())
}
