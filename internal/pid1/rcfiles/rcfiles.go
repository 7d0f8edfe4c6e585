// Package rcfiles reads rc files while init runs, and puts their actions and services to work.
package rcfiles

import (
	"slices"
	"sync"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/engine"
)

// A Set is the files that have been read. It is safe for concurrent use.
type Set struct {
	log    *klog.Logger
	engine *engine.Engine
	define func([]*rc.Service)

	mu     sync.Mutex
	loader *rc.Loader
}

// New returns an empty Set. After each reading, define gets all services so far.
func New(log *klog.Logger, settings rc.Settings, queue *engine.Engine, define func([]*rc.Service)) *Set {
	return &Set{log: log, engine: queue, define: define, loader: rc.NewLoader(settings)}
}

// Load puts to work what read adds to the loader.
func (s *Set) Load(read func(*rc.Loader)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	actions, problems := len(s.loader.Actions), len(s.loader.Problems)
	read(s.loader)
	s.log.Problems(s.loader.Problems[problems:])
	s.define(s.loader.Services)
	s.engine.Add(s.loader.Actions[actions:])
}

// Import reads the files that mount_all names, or else those that it has brought.
func (s *Set) Import(paths []string) {
	s.Load(func(l *rc.Loader) {
		s.log.Problems(l.IDs.Reload(l.Root))
		if len(paths) == 0 || !l.ImportsLate() {
			l.LoadLate()
			return
		}
		for _, name := range paths {
			l.Load(name)
		}
	})
}

// Unload forgets the files of an APEX, and returns its services for the caller to retire.
func (s *Set) Unload(apex string) []*rc.Service {
	s.mu.Lock()
	defer s.mu.Unlock()
	services, actions := s.loader.Unload(apex)
	s.engine.Remove(actions)
	return services
}

// Uses reports whether an action has one of the named commands.
func (s *Set) Uses(keywords ...string) bool {
	return s.has(func(_ *rc.Action, keyword string) bool { return slices.Contains(keywords, keyword) })
}

// NeedsVendorInit reports whether an action has a command that runs in vendor_init.
func (s *Set) NeedsVendorInit() bool {
	return s.has(func(a *rc.Action, keyword string) bool {
		k, _ := rc.FindCommand(keyword)
		return a.Vendor && k.InVendorInit
	})
}

func (s *Set) has(wanted func(a *rc.Action, keyword string) bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.loader.Actions, func(a *rc.Action) bool {
		return a.Script.Has(func(keyword string) bool { return wanted(a, keyword) })
	})
}
