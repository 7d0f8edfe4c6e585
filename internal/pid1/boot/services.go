package boot

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/lmkd"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// machine implements supervisor.System.
type machine struct {
	*system
	timer *time.Timer
}

func newMachine(s *system) *machine {
	m := &machine{system: s, timer: time.AfterFunc(time.Hour, func() {
		_ = s.log.Guard("restarting services", func() error { s.supervisor.Tick(); return nil })
	})}
	m.timer.Stop()
	return m
}

func (m *machine) Now() time.Duration { return timeline.Now() }

func (m *machine) WakeAt(t time.Duration) { m.timer.Reset(t - m.Now()) }

func (m *machine) Launch(def *rc.Service, extra supervisor.Extra) (p supervisor.Process, err error) {
	bootstrap := m.namespaces.Early()
	if !extra.BesideInit {
		bootstrap = m.namespaces.Place(def, extra.Literal)
	}
	err = m.inNamespace(bootstrap, "starting "+def.Name, func() error { p, err = m.launcher.Launch(def, extra); return err })
	const unkillable = -1000
	if err != nil || def.OOMScore == nil || *def.OOMScore == unkillable || m.release < release.Android11 || !m.android() {
		return p, err
	}
	m.lmkd.Register(p.PID(), def.UID, *def.OOMScore)
	return killable{p, &m.lmkd}, nil
}

// A killable process is one that lmkd knows of.
type killable struct {
	supervisor.Process
	lmkd *lmkd.Client
}

func (k killable) Finish() error {
	k.lmkd.Unregister(k.PID())
	return k.Process.Finish()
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
	if m.patience.Survive {
		m.log.Errorf("a device would now %s: %s", command, cause)
		return
	}
	m.failBoot(command, cause)
}

var controlVerbs = map[string]supervisor.Verb{
	"start": supervisor.Start, "stop": supervisor.Stop, "restart": supervisor.Restart,
	"sigstop_on": supervisor.SigstopOn, "sigstop_off": supervisor.SigstopOff,
	"oneshot_on": supervisor.OneshotOn, "oneshot_off": supervisor.OneshotOff,
}

// control carries out ctl.ACTION=TARGET.
func (s *system) control(action, target string, pid int) error {
	name, byInterface := strings.CutPrefix(action, "interface_")
	verb, known := controlVerbs[name]
	var err error
	switch {
	case s.stopping.Load():
		return fmt.Errorf("ctl.%s comes too late: the system is shutting down", action)
	case action == "apex_load" || action == "apex_unload":
		err = apexes{s}.control(strings.TrimPrefix(action, "apex_"), target)
	case !known:
		return fmt.Errorf("there is no control message ctl.%s", action)
	case byInterface:
		err = s.supervisor.DoInterface(verb, target)
	default:
		err = s.supervisor.Do(verb, target)
	}
	if err == nil {
		s.log.Infof("Control message: Processed ctl.%s for '%s' from pid: %d", action, target, pid)
	}
	return err
}

// runTool runs a program such as e2fsck to its end.
func (s *system) runTool(argv []string) (status int, output string, err error) {
	const maxOutput = 64 << 10
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return 0, "", os.NewSyscallError("pipe", err)
	}
	from := os.NewFile(uintptr(pipe[0]), argv[0])
	defer func() { _ = from.Close() }()
	done, err := s.supervisor.Exec(&rc.Service{Args: argv}, supervisor.Extra{Output: pipe[1]})
	_ = unix.Close(pipe[1])
	if err != nil {
		return 0, "", err
	}
	text, _ := io.ReadAll(io.LimitReader(from, maxOutput))
	_, _ = io.Copy(io.Discard, from)
	exit := <-done
	if exit.Failure != nil || !exit.Status.Exited() {
		err = fmt.Errorf("%s %s", argv[0], exit)
	}
	return exit.Status.ExitStatus(), string(text), err
}
