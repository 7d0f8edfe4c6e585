package boot

import (
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// machine implements supervisor.System.
type machine struct {
	*system
	timer *time.Timer
}

func newMachine(s *system) *machine {
	m := &machine{system: s, timer: s.log.After(time.Hour, "restarting services", func() { s.supervisor.Tick() })}
	m.timer.Stop()
	return m
}

func (m *machine) Now() time.Duration { return timeline.Now() }

func (m *machine) WakeAt(t time.Duration) { m.timer.Reset(t - m.Now()) }

func (m *machine) Launch(def *rc.Service, extra supervisor.Extra) (supervisor.Process, error) {
	return m.android.Launch(m.firewall.Strict(def), extra, m.launcher.Launch)
}

func (m *machine) Wait() (pid int, status syscall.WaitStatus, ok bool) {
	pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG, nil)
	return pid, status, err == nil && pid > 0
}

func (m *machine) Property(name string) string { return m.props.Get(name) }

func (m *machine) SetProperty(name, value string) { m.set(name, value) }

func (m *machine) OnRestart(def *rc.Service, done func()) {
	m.log.Go("onrestart", func() {
		defer done()
		action := &rc.Action{Pos: def.Pos, Event: "onrestart", Script: def.OnRestart, Vendor: def.Vendor}
		m.commands.RunOnRestart(action, func() bool { return !m.stopping.Load() })
	})
}

func (m *machine) Power(command, cause string) {
	if m.limits.Survive {
		m.log.Errorf("a device would now %s: %s", command, cause)
		return
	}
	if command == supervisor.CriticalReboot && m.rebootHasNotHelped() {
		m.log.Errorf("%s. The last boot ended in the same way, so this one goes on for %v, in which an update can be installed", cause, rebootPause)
		return
	}
	if strings.HasPrefix(command, "reboot") && m.judge.Trying() {
		command = afterTrial
	}
	m.requestEnding(command, ending{cause: cause, failed: true})
}

// rebootPause is the least length of a boot that follows the failure of a critical service.
// A device that rebooted every half minute could be neither reached nor mended.
const rebootPause = time.Hour

func (m *machine) rebootHasNotHelped() bool {
	return m.props.Get("sys.boot.reason.last") == supervisor.CriticalReboot && m.Now()-m.secondStageBegan < rebootPause && !m.judge.Trying()
}

// control carries out ctl.ACTION=TARGET.
func (s *system) control(action, target string, pid int) (err error) {
	switch {
	case s.stopping.Load():
		return fmt.Errorf("ctl.%s comes too late: the system is shutting down", action)
	case action == "apex_load" || action == "apex_unload":
		err = s.android.Control(strings.TrimPrefix(action, "apex_"), target)
	default:
		err = s.supervisor.Control(action, target)
	}
	if err == nil {
		s.log.Infof("Control message: Processed ctl.%s for '%s' from pid: %d", action, target, pid)
	}
	return err
}
