package builtins

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// slowCommand is the time past which a command is worth a line in the log.
const slowCommand = 50 * time.Millisecond

// Local runs the commands that act with the rights of the process they are in,
// be it init or vendor_init. It is safe for concurrent use.
type Local struct {
	Log *klog.Logger
	IDs *ids.Table
	// Labels returns the file contexts in force, or nil if no policy is loaded.
	Labels      func() *label.Contexts
	SetProperty func(name, value string) error
	// Confined says that the commands run in vendor_init.
	Confined bool
	Limits   rehearsal.Limits

	reported sync.Map // what has been called unsupported
}

// Run runs one such command, whose words are already expanded.
func (l *Local) Run(words []string) error {
	k, _ := rc.FindCommand(words[0])
	if !k.InVendorInit {
		return fmt.Errorf("%s does not run outside init", words[0])
	}
	if err := k.CheckCount(len(words) - 1); err != nil {
		return err
	}
	return find(k.Name).local(l, words[1:])
}

// firstReport reports whether something unsupported is met for the first time.
func (l *Local) firstReport(what string) bool {
	_, again := l.reported.LoadOrStore(what, true)
	return !again
}

// System runs actions in init. It is safe for concurrent use.
type System struct {
	Local
	Debug      bool // the image is a debug one
	Profile    release.Profile
	Properties Properties
	Engine     Queue
	Supervisor Services
	Launcher   Launcher
	Mounts     Mounts
	Vendor     Vendor
	APEXes     APEXes
	Timeline   *timeline.Recorder
	// Mounted is called after each command that may have changed the mounts.
	Mounted func()
	// Import reads rc files after mount_all: those given, else the partitions' own.
	Import func(paths []string)

	chart chart
}

// RunAction runs an action's commands for as long as live holds. A command that
// fails is logged, and the next one runs.
func (s *System) RunAction(a *rc.Action, live func() bool) {
	s.each(a, live, func(c rc.Command) error { return s.run(c, a.Vendor) })
}

// RunOnRestart is RunAction for a service's onrestart lines. As on Android, a command
// does not wait for the program of the one before. It returns when those have ended.
func (s *System) RunOnRestart(a *rc.Action, live func() bool) {
	var programs sync.WaitGroup
	defer programs.Wait()
	s.each(a, live, func(c rc.Command) error {
		if c.Args[0] != "exec" && c.Args[0] != "exec_start" {
			return s.run(c, a.Vendor)
		}
		words, err := s.expand(c, a.Vendor)
		if err != nil {
			return err
		}
		start := time.Now()
		wait, err := s.startProgram(words[0], words[1:])
		if err == nil {
			programs.Go(s.Log.Guarded(c.Args[0], func() {
				err := wait()
				s.report(a, c, time.Since(start), err)
			}))
		}
		return err
	})
}

func (s *System) each(a *rc.Action, live func() bool, run func(rc.Command) error) {
	if s.Timeline != nil {
		defer s.Timeline.Begin(timeline.Action, fmt.Sprintf("%s (%s)", a.Trigger(), a.Pos))()
	}
	for c := range a.Commands() {
		if !live() {
			return
		}
		start := time.Now()
		err := s.Log.Guard(c.Args[0], func() error { return run(c) })
		took := time.Since(start)
		if s.Timeline != nil {
			now := timeline.Now()
			s.Timeline.Add(timeline.Span{Kind: timeline.Command, Name: c.String(), Start: now - took, End: now})
		}
		s.report(a, c, took, err)
	}
}

func (s *System) expand(c rc.Command, vendor bool) ([]string, error) {
	if vendor && s.Vendor != nil {
		return rc.ExpandArgs(c.Args, s.Vendor.Property)
	}
	return rc.ExpandArgs(c.Args, s.Properties.Get)
}

var errUnsupported = errors.New("unsupported")

func (s *System) run(c rc.Command, vendor bool) error {
	row := find(c.Args[0])
	if row == nil {
		k, _ := rc.FindCommand(c.Args[0])
		return fmt.Errorf("%w (%s)", errUnsupported, k.Unsupported)
	}
	words, err := s.expand(c, vendor)
	switch {
	case err != nil:
		return err
	case words[0] == "ifup" && s.Properties.Get(packetcontexts.StateProperty) == packetcontexts.Failed:
		return packetcontexts.ErrNetworkDown
	case row.system != nil:
		return row.system(s, words[1:])
	case vendor && s.Vendor != nil:
		return s.Vendor.Run(words)
	}
	return row.local(&s.Local, words[1:])
}

func (s *System) report(a *rc.Action, c rc.Command, took time.Duration, err error) {
	const format = "Command '%s' action=%s (%s) took %dms and "
	switch {
	case errors.Is(err, errUnsupported):
		if s.firstReport(c.Args[0]) {
			s.Log.Warnf("%s: %s is %v, and does nothing here or elsewhere", c.Pos, c.Args[0], err)
		}
	case errors.Is(err, fs.ErrNotExist):
		// Rc files serve many kernels and boards, so absent files are routine.
		s.Log.Infof(format+"failed: %v", c, a.Trigger(), c.Pos, took.Milliseconds(), err)
	case err != nil:
		s.Log.Errorf(format+"failed: %v", c, a.Trigger(), c.Pos, took.Milliseconds(), err)
	case took > slowCommand:
		s.Log.Infof(format+"succeeded", c, a.Trigger(), c.Pos, took.Milliseconds())
	}
}

// Waiting logs that the action queue stands still, and again, louder, if that
// lasts. The caller calls done when it is over.
func (s *System) Waiting(what string) (done func()) {
	const warnAfter = 10 * time.Second
	s.Log.Infof("waiting for %s", what)
	timer := s.Log.After(warnAfter, "a warning", func() {
		s.Log.Errorf("still waiting for %s after %v; no other action runs until then", what, warnAfter)
	})
	// A boot that never ends must still give its trace.
	stalled := s.Log.After(time.Minute, "the trace", func() {
		now := timeline.Now()
		s.Timeline.Add(timeline.Span{Kind: timeline.Step, Name: "STALLED, waiting for " + what, Start: now - time.Minute, End: now})
		s.Timeline.Flush(s.Log)
	})
	return func() { timer.Stop(); stalled.Stop() }
}
