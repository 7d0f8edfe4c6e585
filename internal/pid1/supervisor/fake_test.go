package supervisor

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
)

// fake is a machine with a clock that only the test moves. Its processes die of
// SIGKILL, and ignore every other signal.
type fake struct {
	*Supervisor
	t         testing.TB
	now, wake time.Duration
	props     map[string]string
	launchErr error
	live      map[string]*fakeProcess
	starts    map[string]int
	dead      []*fakeProcess
	lastPID   int
	onRestart []func()
	power     []string
	logged    strings.Builder // written under the supervisor's lock
}

type fakeProcess struct {
	f       *fake
	name    string
	pid     int
	signals []syscall.Signal
	status  syscall.WaitStatus
	forked  bool
	report  func(Report)
}

func newFake(t testing.TB, defs ...*rc.Service) *fake {
	f := &fake{t: t, now: time.Second, props: map[string]string{}, live: map[string]*fakeProcess{}, starts: map[string]int{}}
	f.Supervisor = New(f, klog.New("init", &f.logged))
	f.stopWait, f.launchWait, f.restartWait = 0, time.Hour, time.Hour // only the test reaps
	for _, def := range defs {
		if def.Args = []string{"/bin/" + def.Name}; def.RestartPeriod == 0 {
			def.RestartPeriod = rc.DefaultRestartPeriod
		}
	}
	f.Define(defs)
	return f
}

func (f *fake) Now() time.Duration                   { return f.now }
func (f *fake) WakeAt(t time.Duration)               { f.wake = t }
func (f *fake) Property(name string) string          { return f.props[name] }
func (f *fake) SetProperty(name, value string)       { f.props[name] = value }
func (f *fake) OnRestart(_ *rc.Service, done func()) { f.onRestart = append(f.onRestart, done) }
func (f *fake) Power(command, _ string)              { f.power = append(f.power, command) }

func (f *fake) Launch(def *rc.Service, _ Extra) (Process, error) {
	if f.launchErr != nil {
		return nil, f.launchErr
	}
	if f.live[def.Name] != nil {
		f.t.Errorf("%s is started while it runs", def.Name)
	}
	f.lastPID++
	f.starts[def.Name]++
	f.live[def.Name] = &fakeProcess{f: f, name: def.Name, pid: f.lastPID}
	return f.live[def.Name], nil
}

func (f *fake) Wait() (int, syscall.WaitStatus, bool) {
	if len(f.dead) == 0 {
		return 0, 0, false
	}
	p := f.dead[0]
	f.dead = f.dead[1:]
	delete(f.live, p.name)
	return p.pid, p.status, true
}

func (p *fakeProcess) PID() int                   { return p.pid }
func (p *fakeProcess) Domain() string             { return "u:r:" + p.name + ":s0" }
func (p *fakeProcess) Finish() error              { return nil }
func (p *fakeProcess) Reaped() bool               { return p.f.live[p.name] != p }
func (p *fakeProcess) Gone() bool                 { return !p.forked }
func (p *fakeProcess) Listen(report func(Report)) { p.report = report }

func (p *fakeProcess) Signal(sig syscall.Signal) {
	if p.signals = append(p.signals, sig); sig == syscall.SIGKILL {
		p.die(syscall.WaitStatus(sig))
	}
}

func (p *fakeProcess) Stacks(freeze func()) []string {
	freeze()
	return []string{"thread 1 waits"}
}

func (p *fakeProcess) die(status syscall.WaitStatus) {
	if !slices.Contains(p.f.dead, p) {
		p.status, p.f.dead = status, append(p.f.dead, p)
	}
}

// exit ends a service's process with a status, and has it reaped.
func (f *fake) exit(name string, status int) {
	f.live[name].die(syscall.WaitStatus(status << 8))
	f.Reap()
}

// pass moves the clock, calling Tick only when the supervisor has asked for it.
func (f *fake) pass(d time.Duration) {
	end := f.now + d
	for f.Reap(); f.wake != 0 && f.wake <= end; f.Reap() {
		f.now, f.wake = max(f.now, f.wake), 0
		f.Tick()
	}
	f.now = end
}

func (f *fake) do(verb Verb, name string) {
	f.t.Helper()
	if err := f.Do(verb, name); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fake) want(name, state string, starts int) {
	f.t.Helper()
	if got := f.props["init.svc."+name]; got != state || f.starts[name] != starts {
		f.t.Fatalf("at %v %s is %q after %d starts, want %q after %d", f.now, name, got, f.starts[name], state, starts)
	}
}
