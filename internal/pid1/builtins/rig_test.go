package builtins

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
)

// rig stands in for the rest of init, and notes what the commands ask of it.
type rig struct {
	Services
	Mounts
	Launcher
	Properties

	system *System
	props  map[string]string
	calls  []string
	log    strings.Builder
	exits  chan supervisor.Exit
}

func newRig(t *testing.T) *rig {
	r := &rig{props: map[string]string{}, exits: make(chan supervisor.Exit, 1)}
	table, _ := ids.Load(texttest.Tree(t, nil))
	r.system = &System{
		Local: Local{
			Log: klog.New("init", &r.log), IDs: table, Labels: func() *label.Contexts { return nil },
			SetProperty: func(name, value string) error { r.props[name] = value; return nil },
		},
		Properties: r, Engine: r, Supervisor: r, Launcher: r, Mounts: r,
		Mounted: func() { r.note("mounted") }, Import: func(paths []string) { r.note(fmt.Sprint("import ", paths)) },
	}
	return r
}

// run runs an action whose lines are split at spaces, and returns what it did and logged.
func (r *rig) run(vendor bool, lines string) (calls, log string) {
	a := &rc.Action{Pos: source.Pos{File: "/x.rc", Line: 1}, Event: "boot", Vendor: vendor}
	for line := range strings.Lines(lines) {
		a.Script += rc.NewScript(rc.Command{Pos: source.Pos{Line: len(slices.Collect(a.Commands())) + 2}, Args: strings.Fields(line)})
	}
	r.calls = nil
	r.log.Reset()
	r.system.RunAction(a, func() bool { return r.props["sys.powerctl"] == "" })
	return strings.Join(r.calls, "; "), r.log.String()
}

var verbNames = map[supervisor.Verb]string{
	supervisor.Start: "start", supervisor.StartIfEnabled: "start-if-enabled", supervisor.Enable: "enable",
	supervisor.Restart: "restart", supervisor.RestartIfRunning: "restart-if-running", supervisor.RestartIfEnabled: "restart-if-enabled",
}

func (r *rig) note(call string)       { r.calls = append(r.calls, call) }
func (r *rig) Get(name string) string { return r.props[name] }
func (r *rig) Trigger(name string)    { r.note("trigger " + name) }

func (r *rig) WaitProperty(_, _ string, limit <-chan time.Time) bool {
	if limit == nil {
		r.note("wait for ever")
		return true
	}
	<-limit
	return false
}

func (r *rig) Do(verb supervisor.Verb, name string) error {
	if name == "absent" {
		return fmt.Errorf("no service %s", name)
	}
	r.note(verbNames[verb] + " " + name)
	return nil
}

func (r *rig) DoClass(verb supervisor.Verb, class string) {
	r.note(verbNames[verb] + " class " + class)
}

func (r *rig) Exec(def *rc.Service, _ supervisor.Extra) (<-chan supervisor.Exit, error) {
	r.note(fmt.Sprint("exec ", def.Seclabel, def.Args))
	return r.exits, nil
}

func (r *rig) Export(name, value string) error { r.note("export " + name + "=" + value); return nil }

func (r *rig) MountAll(file string, phase rc.Phase) (string, error) {
	r.note("mount " + file)
	if phase == rc.MountEarly {
		return "", nil
	}
	return "nonencrypted", nil
}

// vendorInit stands in for the subprocess, which may read only vendor.* properties.
type vendorInit struct{ *rig }

func (v vendorInit) Run(words []string) error { v.note(fmt.Sprint("vendor_init ", words)); return nil }

func (v vendorInit) Property(name string) string {
	if strings.HasPrefix(name, "vendor.") {
		return v.props[name]
	}
	return ""
}

func (*rig) AwaitReports() {}

func (*rig) HasIdle(string) bool { return false }
