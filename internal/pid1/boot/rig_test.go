package boot

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/builtins"
	"github.com/seinit/seinit/internal/pid1/engine"
	"github.com/seinit/seinit/internal/pid1/launch"
	"github.com/seinit/seinit/internal/pid1/power"
	"github.com/seinit/seinit/internal/pid1/slot"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/fstab"
)

// rig is init with its real queue, supervisor and commands, on a machine that only takes notes.
type rig struct {
	*system
	mu     sync.Mutex
	events []string
	values map[string]string
	dead   []*process
	pids   int
}

// newRig loads an init.rc. A service whose program is /stubborn dies only of SIGKILL.
func newRig(t *testing.T, initRC string) *rig {
	r := &rig{values: map[string]string{}}
	s := &system{
		log: klog.New("init", io.Discard), kernel: fakeKernel{r}, storage: fakeStorage{r}, props: fakeProperties{rig: r},
		root: texttest.Tree(t, map[string]string{"system/etc/init/hw/init.rc": initRC}), stop: make(chan ending, 1),
	}
	r.system, s.launcher, s.slot = s, new(launch.Launcher), slot.New(s.log, s.params)
	s.policyRequests()
	table, _ := ids.Load(s.root)
	s.engine = engine.New(engine.Config{
		Log: s.log, Property: s.props.Get, Idle: func() {}, Run: func(a *rc.Action, live func() bool) { s.commands.RunAction(a, live) },
	})
	s.supervisor = supervisor.New(fakeMachine{newMachine(s), r}, s.log)
	s.commands = &builtins.System{
		Local:      builtins.Local{Log: s.log, IDs: table, SetProperty: s.props.Set},
		Properties: s.props, Engine: s.engine, Supervisor: s.supervisor,
	}
	s.android.Supervisor, s.files = s.supervisor, s.newFiles(table)
	s.files.Load((*rc.Loader).LoadBoot)
	t.Cleanup(s.engine.Interrupt)
	return r
}

func (r *rig) note(event string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = append(r.events, event)
}

// expect checks that these events happened in this order, perhaps among others.
func (r *rig) expect(t *testing.T, events ...string) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	rest := r.events
	for _, want := range events {
		i := slices.Index(rest, want)
		if i < 0 {
			t.Fatalf("%q is missing or out of order in\n%s", want, strings.Join(r.events, "\n"))
		}
		rest = rest[i+1:]
	}
}

type fakeProperties struct {
	properties
	*rig
}

func (p fakeProperties) Get(name string) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.values[name]
}

func (p fakeProperties) Set(name, value string) error {
	p.note(name + "=" + value)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.values[name] = value
	return nil
}

func (p fakeProperties) Flush()                      { p.note("flush") }
func (p fakeProperties) CanRead(_, name string) bool { return name == "public" }

type fakeKernel struct{ *rig }

func (k fakeKernel) KillAll(spared ...int) {
	k.note("kill all" + strings.Repeat(" but one", len(spared)))
}
func (k fakeKernel) Sync() { k.note("sync") }

func (k fakeKernel) Power(request power.Request) error {
	k.note("power " + request.Reason())
	return errors.ErrUnsupported
}

type fakeStorage struct{ *rig }

func (s fakeStorage) ReadFstab(string) ([]fstab.Entry, error) {
	s.note("look for /misc")
	return nil, nil
}
func (s fakeStorage) Shutdown(time.Duration) error { s.note("unmount"); return nil }

// fakeMachine is the real one, but for its processes.
type fakeMachine struct {
	*machine
	rig *rig
}

func (m fakeMachine) Launch(def *rc.Service, _ supervisor.Extra) (supervisor.Process, error) {
	m.rig.note("start " + def.Name)
	m.rig.mu.Lock()
	defer m.rig.mu.Unlock()
	m.rig.pids++
	// No process has such an id.
	return &process{rig: m.rig, def: def, pid: 1<<30 + m.rig.pids}, nil
}

func (m fakeMachine) Wait() (pid int, status syscall.WaitStatus, ok bool) {
	m.rig.mu.Lock()
	defer m.rig.mu.Unlock()
	if ok = len(m.rig.dead) > 0; ok {
		pid, m.rig.dead = m.rig.dead[0].pid, m.rig.dead[1:]
	}
	return pid, 0, ok
}

type process struct {
	rig *rig
	def *rc.Service
	pid int
}

func (p *process) PID() int                       { return p.pid }
func (p *process) Domain() string                 { return "" }
func (p *process) Reaped() bool                   { return true }
func (p *process) Listen(func(supervisor.Report)) {}
func (p *process) Gone() bool                     { return true }
func (p *process) Stacks(func()) []string         { return nil }
func (p *process) Finish() error                  { return nil }

func (p *process) Signal(sig syscall.Signal) {
	p.rig.note(fmt.Sprint(p.def.Name, " ", sig))
	if sig == syscall.SIGKILL || p.def.Args[0] != "/stubborn" {
		p.rig.mu.Lock()
		defer p.rig.mu.Unlock()
		p.rig.dead = append(p.rig.dead, p)
		go p.rig.supervisor.Reap()
	}
}

func (f fakeStorage) PlanReset() (func() error, error) {
	return func() error { f.note("reset"); return nil }, nil
}
