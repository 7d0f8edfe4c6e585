// Package launch turns a service's definition into a process: its domain,
// descriptors, environment and control groups.
package launch

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/mountinfo"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/cgroup"
	"github.com/seinit/seinit/internal/pid1/relay"
	"github.com/seinit/seinit/internal/pid1/spawn"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// defaultPath returns the release's own PATH. Ours ends with where older releases kept programs.
func defaultPath(p release.Profile) string {
	const first, last = "/product/bin:/apex/com.android.runtime/bin:", "/system/bin:/system/xbin:/odm/bin:/vendor/bin:/vendor/xbin"
	const current = first + "/apex/com.android.art/bin:/system_ext/bin:" + last
	switch {
	case !p.Has(release.APEXInPath):
		return "/sbin:/system/sbin:" + last
	case p.Has(release.SbinFirst):
		return "/sbin:/system/sbin:" + first + last
	case p.Own():
		return current + ":/sbin"
	}
	return current
}

const ueventdContext = "u:r:ueventd:s0"

// Config is what a Launcher needs from init.
type Config struct {
	Log      *klog.Logger
	Property func(name string) string
	Context  string                 // init's own; "" if no policy is loaded
	Labels   func() *label.Contexts // returns nil if no policy is loaded
	Cgroups  *cgroup.Hierarchy
	Timeline *timeline.Recorder
	Profile  release.Profile
	// KeepTails keeps what each service last wrote, for Ended. Without it or a collector, that goes to /dev/null.
	KeepTails bool
	// AwaitProperties, if set, returns when any program can read them.
	AwaitProperties func()
}

// Launcher is safe for concurrent use.
type Launcher struct {
	Config
	self unix.Stat_t // init's own program

	relay atomic.Pointer[relay.Relay] // nil if output is not collected
	tails sync.Map                    // by service

	mu           sync.Mutex
	env          []string
	rlimits      []spawn.Rlimit // for children, that of open files first; init may keep higher ones
	processClass uint16
	kallsyms     int // 0 until KeepKallsyms
}

// New returns a Launcher whose children get PATH, and nothing of init's own environment.
func New(c Config) (*Launcher, error) {
	const usualOpenFiles = 1024 // the kernel's, which Go's runtime has raised
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return nil, os.NewSyscallError("getrlimit", err)
	}
	var self unix.Stat_t
	_ = unix.Stat(os.Args[0], &self) // else no service is taken for it
	return &Launcher{
		Config: c, self: self, env: []string{"PATH=" + defaultPath(c.Profile)},
		rlimits: []spawn.Rlimit{{Resource: unix.RLIMIT_NOFILE, Cur: min(usualOpenFiles, files.Max), Max: files.Max}},
	}, nil
}

func setEnv(env []string, entry string) []string {
	name := entry[:strings.IndexByte(entry, '=')+1]
	return append(slices.DeleteFunc(env, func(e string) bool { return strings.HasPrefix(e, name) }), entry)
}

// Export sets a variable for every later child.
func (l *Launcher) Export(name, value string) error {
	if name == "" || strings.Contains(name, "=") {
		return fmt.Errorf("%q is not a variable's name", name)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.env = setEnv(l.env, name+"="+value)
	return nil
}

// SetRlimit sets a limit for every later child. Init's own is only ever raised:
// Go's runtime reserves much address space, and dies if it is refused more.
func (l *Launcher) SetRlimit(limit rc.Rlimit) error {
	var own unix.Rlimit
	_ = unix.Getrlimit(limit.Resource, &own)
	own = unix.Rlimit{Cur: max(own.Cur, limit.Cur), Max: max(own.Max, limit.Max)}
	if err := unix.Setrlimit(limit.Resource, &own); err != nil {
		return os.NewSyscallError("setrlimit", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.rlimits = setLimit(l.rlimits, limit)
	return nil
}

func setLimit(limits []spawn.Rlimit, limit rc.Rlimit) []spawn.Rlimit {
	i := slices.IndexFunc(limits, func(l spawn.Rlimit) bool { return l.Resource == limit.Resource })
	if i < 0 {
		return append(limits, spawn.Rlimit(limit))
	}
	limits[i] = spawn.Rlimit(limit)
	return limits
}

// start is one launch in the making.
type start struct {
	*Launcher
	def    *rc.Service
	attr   spawn.Attr
	opened []int // closed in init once the child has them
	proc   *process
}

// Launch starts a service's process. The caller reaps it.
func (l *Launcher) Launch(def *rc.Service, extra supervisor.Extra) (_ supervisor.Process, err error) {
	args := def.Args
	if !extra.Literal {
		if args, err = rc.ExpandArgs(args, l.Property); err != nil {
			return nil, err
		}
	}
	s := &start{Launcher: l, def: def, attr: l.attributes(def, args, extra), proc: &process{spare: def.Oneshot && l.Profile.Has(release.OneshotsSpared), relays: def.NewPID}}
	var program unix.Stat_t
	if err := unix.Stat(def.Args[0], &program); err != nil {
		return nil, missing("program", def.Args[0], err)
	}
	isInit := program.Dev == l.self.Dev && program.Ino == l.self.Ino
	if !isInit && l.AwaitProperties != nil {
		l.AwaitProperties()
	}
	if isInit || path.Base(def.Args[0]) == "ueventd" {
		s.attr.Env, s.attr.TimerSlack = append(s.attr.Env, footprint.Env), uint64(footprint.SysmonSlack())
	}
	if isInit && def.Rlimits == nil {
		if !l.Profile.Own() {
			// Go's runtime opens files in /proc, /sys and the cgroups before main, which
			// Android's policy denies to ueventd. With no descriptor to spare it gives up
			// before the policy is asked. Package syscall then raises the limit.
			s.attr.Rlimits[0].Cur = uint64(len(s.attr.Stdio))
		}
		s.attr.Rlimits = s.attr.Rlimits[:1] // it has init's needs, and so init's other limits
	}
	if isInit && l.Context != "" && def.Seclabel == "" && path.Base(def.Args[0]) == "ueventd" {
		s.attr.Seclabel = ueventdContext // init's own file leads to no other domain by itself
	}
	if s.proc.domain = s.attr.Seclabel; s.proc.domain == "" {
		if s.proc.domain, err = l.domain(def); err != nil {
			return nil, err
		}
	}
	defer func() {
		s.startOutput()
		for _, fd := range s.opened {
			_ = unix.Close(fd)
		}
		if err != nil {
			s.proc.cleanUp()
		}
	}()
	if err := s.openDescriptors(extra.Output); err != nil {
		return nil, err
	}
	if err := s.openReports(); err != nil {
		return nil, err
	}
	if err := s.joinGroups(); err != nil {
		return nil, err
	}
	if s.proc.child, err = spawn.Start(&s.attr); err != nil {
		return nil, err
	}
	s.proc.endSpan = l.Timeline.Begin(timeline.Service, def.Name)
	return s.proc, nil
}

func (l *Launcher) attributes(def *rc.Service, args []string, extra supervisor.Extra) spawn.Attr {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := spawn.Attr{
		Path: args[0], Args: args, Env: slices.Clone(l.env), Keep: slices.Clone(extra.Keep), Console: def.Console,
		UID: def.UID, GID: def.GID, Groups: def.Groups, Capabilities: def.Capabilities, Rlimits: slices.Clone(l.rlimits),
		Priority: def.Priority, IOPriority: def.IOPriority, OOMScore: def.OOMScore,
		NewPID: def.NewPID, NewMount: def.NewMount, NetNamespace: def.NetNamespace, Sigstop: extra.Sigstop,
	}
	if a.OOMScore == nil && l.Profile.Own() {
		// It would inherit init's -1000, and with no lmkd the kernel would end others in its place, or panic.
		a.OOMScore = new(0)
	}
	if l.Context != "" {
		a.Seclabel = def.Seclabel
	}
	if extra.Device != "" {
		a.Env = setEnv(a.Env, "DEVICE="+extra.Device)
	}
	for _, entry := range def.Env {
		a.Env = setEnv(a.Env, entry)
	}
	for _, limit := range def.Rlimits {
		a.Rlimits = setLimit(a.Rlimits, limit)
	}
	if def.NetNamespace != "" {
		a.SysMounts = mountsInSys()
	}
	return a
}

// mountsInSys lists what would be lost when /sys is mounted anew.
func mountsInSys() (list []spawn.Mount) {
	table, _ := mountinfo.Read()
	for _, m := range table {
		if strings.HasPrefix(m.Dir, "/sys/") {
			list = append(list, spawn.Mount{Type: m.Type, Dir: m.Dir})
		}
	}
	return list
}

// tolerate logs what is lacking without keeping the service from starting.
func (s *start) tolerate(what string, err error) {
	if err != nil {
		s.Log.Errorf("service '%s' (%s): %s: %v", s.def.Name, s.def.Pos, what, err)
	}
}

// missing marks an absent file as a reason not to try again.
func missing(what, name string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("its %s %s was %w", what, name, supervisor.ErrMissing)
	}
	return fmt.Errorf("its %s %s: %w", what, name, err)
}
