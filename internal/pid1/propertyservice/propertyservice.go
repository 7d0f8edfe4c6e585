// Package propertyservice is init's property service. It publishes properties in shared
// memory, and sets them for init and for clients of its sockets as the policy allows.
//
// One goroutine serves every socket and never waits for anyone. What takes time
// goes to a worker that answers later: one each for the disk, control messages,
// other requests for work, relabelling and the log.
package propertyservice

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/property/store"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/propertyservice/avc"
	"github.com/seinit/seinit/pkg/tree"
)

// Config connects the service to the rest of init.
type Config struct {
	// Root holds the configuration, /dev and /data.
	Root   tree.Root
	Log    *klog.Logger
	Params bootparams.Params
	// Debug says that the image is a debug one, which honours /data/local.prop.
	Debug bool
	// NoSELinux says that no policy is loaded. Nothing is then labelled or checked.
	NoSELinux bool
	// Android says that the tree is one of Android's, and no image of ours.
	Android bool
	// Rehearsal has a daemon's request for a reboot only logged, since it lacks its hardware.
	Rehearsal bool

	// AwaitDev, if set, returns when files may be made in /dev.
	AwaitDev func() error

	// Changed hears of every set after Start, in order, even one that repeats
	// the value. It must not block or call Set. It is on the path of every
	// request, so it should wake nothing for a name that nobody waits for.
	Changed func(name, value string)
	// Control carries out "ctl.ACTION=TARGET", one at a time. The caller of the
	// set waits for it, and is told its error.
	Control func(action, target string, pid int) error
	// Restorecon relabels a tree, for selinux.restorecon_recursive.
	Restorecon func(path string) error
	// Requests are properties that ask for work. After each set of one, its
	// function is called with the value, one at a time. A client is answered
	// when it returns, and refused if it fails; Set does not wait.
	Requests map[string]func(value string) error
}

// A Service is safe for concurrent use.
type Service struct {
	config    Config
	log       *klog.Logger
	system    system
	avc       *avc.Cache // nil without SELinux
	store     *store.Store
	overrides *store.Store // nil before Android 14
	rules     atomic.Pointer[contexts.Rules]

	reporter reporter

	// loading is held while files are loaded, and guards loader.
	loading    sync.Mutex
	loader     propfile.Loader
	checksInit atomic.Bool

	// order is held from a set until Changed has heard of it.
	order     sync.Mutex
	persister persister
	backlog   backlog
	controls  worker
	requests  worker
	relabels  worker
}

// Start creates /dev/__properties__, loads the kernel's parameters and the .prop
// files, and serves the sockets. See also Ready. The umask must let others read and search.
func Start(config Config) (*Service, error) {
	sys, err := realSystem(config)
	var v *server
	if err == nil {
		v, err = create(config, sys)
	}
	if err != nil {
		return nil, err
	}
	v.start()
	return v.Service, nil
}

// create does all that can fail.
func create(config Config, sys system) (*server, error) {
	s := &Service{
		config: config, log: config.Log, system: sys,
		controls: newWorker("a control message", wire.ControlFailed),
		requests: newWorker("a property request", wire.SetFailed),
		relabels: newWorker("relabelling", wire.SetFailed),
		reporter: reporter{queue: make(chan func(), maxReports)},
	}
	if sys.kernel != nil {
		s.avc = avc.New(sys.kernel, s.log)
	}
	s.log.Go("the property service's log", s.runReports)
	// The contexts take as long to read as all that can be done without them.
	loaded := make(chan *contexts.Set, 1)
	s.log.Go("reading the property contexts", func() {
		defer close(loaded)
		loaded <- s.firstContexts()
	})
	settings := s.bootSettings()
	set := <-loaded
	if set == nil {
		return nil, errors.New("cannot read the property contexts")
	}
	s.keep(set)
	boot := s.bootValues(settings)
	if config.AwaitDev != nil {
		if err := config.AwaitDev(); err != nil {
			return nil, fmt.Errorf("/dev is not labelled: %w", err)
		}
	}
	v, err := listen(s)
	if err != nil {
		return nil, err
	}
	options := store.Options{Dir: config.Root.Path(store.Dir), Label: s.labeller(set), Creating: sys.withFileCreate, Grace: sys.grace, Log: s.log}
	if s.store, err = store.Create(options, set.Index, boot); err != nil {
		return nil, err
	}
	return v, s.createOverrides(options, set.Index, boot)
}

func (s *Service) firstContexts() *contexts.Set {
	set, problems := contexts.Load(s.config.Root)
	s.log.Problems(problems)
	if len(set.Files) == 0 {
		s.log.Warnf("there is no property_contexts file, so every property has the context %s", set.Default)
	}
	return set
}

// Ready makes the areas that start empty, unless an earlier call has. Start leaves them
// for a moment in which a processor is free. No program but init's own may be started before.
func (s *Service) Ready() {
	if s.store.Finish(); s.overrides != nil {
		s.overrides.Finish()
	}
}

func (v *server) start() {
	v.startPersister()
	for _, w := range []worker{v.controls, v.requests, v.relabels} {
		v.log.Go(w.what, func() { v.work(w) })
	}
	v.log.Go("the property service", v.run)
}

// keep copies the rules out of set, so that its entries can be collected.
func (s *Service) keep(set *contexts.Set) {
	kept := set.Rules
	s.rules.Store(&kept)
}

// Get returns a property's value, which is empty if it is not set.
func (s *Service) Get(name string) string {
	value, _ := s.store.Get(name)
	return value
}

// Set sets a property as init. It waits for neither the disk nor Control: a
// persist.* value is visible at once and written soon, and a ctl.* message is
// queued. If either then fails, that is logged.
func (s *Service) Set(name, value string) error {
	if refusal := s.request(s.self(), name, value); refusal != nil {
		return fmt.Errorf("cannot set %s to %s: %w", valid.Quote(name), valid.Quote(value), refusal)
	}
	return nil
}

// CanRead reports whether a process in the given context may read a property.
// A denial is logged.
func (s *Service) CanRead(context, name string) bool {
	return s.check(&caller{context: context, fd: -1}, name, "file", "read") == nil
}

// PrepareReload is called before a policy is loaded. It keeps hold of the values
// whose type the new policy may lack, so that ReloadContexts can move them.
func (s *Service) PrepareReload() error { return s.store.MapAll() }

// ReloadContexts takes the property_contexts files anew after a policy load,
// and keeps every value. After an error the old contexts stay in force.
func (s *Service) ReloadContexts() error {
	s.loading.Lock()
	defer s.loading.Unlock()
	if s.avc != nil {
		s.avc.Refresh()
	}
	set, problems := contexts.Load(s.config.Root)
	if err := problems.Err(); err != nil {
		return fmt.Errorf("the property contexts are unchanged: %w", err)
	}
	if len(set.Files) == 0 {
		return errors.New("the property contexts are unchanged: there is no property_contexts file")
	}
	s.log.Problems(problems)
	s.order.Lock()
	defer s.order.Unlock()
	moved, err := s.store.Reindex(set.Index)
	if err != nil {
		return fmt.Errorf("the property contexts are unchanged: %w", err)
	}
	s.keep(set)
	s.log.Infof("reloaded the property contexts: %d entries; %d properties changed context", len(set.Entries), moved)
	return nil
}
