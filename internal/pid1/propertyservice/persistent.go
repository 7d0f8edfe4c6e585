package propertyservice

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/pid1/propertyservice/persist"
)

// A persister is the state of the worker that writes persistent properties. All
// that arrives during one write goes into the next, so many clients share its cost.
type persister struct {
	// disk is held while the disk is used. It is taken before Service.order.
	disk sync.Mutex
	// complaint is the failure that was last logged, until a write succeeds. disk guards it.
	complaint string
	wake      chan struct{}

	// Service.order guards the rest.
	loaded  bool
	own     map[string]string // init's own sets: visible, but not yet written
	waiting []*write          // clients' sets: neither, and oldest first
}

// A write is a client's set, which becomes visible once it is durable.
type write struct {
	caller      *caller
	name, value string
	// overtaken says that init has set the property since.
	overtaken bool
}

func (s *Service) startPersister() {
	s.persister.wake, s.persister.own = make(chan struct{}, 1), map[string]string{}
	s.log.Go("the writer of persistent properties", func() {
		for range s.persister.wake {
			s.log.Guarded("writing persistent properties", s.Flush)()
		}
	})
}

// persistent reports whether a set goes to the disk. As on Android, one made
// before the stored values are loaded is only a default. The caller holds s.order.
func (s *Service) persistent(name string) bool {
	if !s.persister.loaded {
		return false
	}
	if strings.HasPrefix(name, persist.StagedPrefix) {
		// Staging can reach any persist.* property, so a policy must know of it.
		rules := s.rules.Load()
		context, _ := rules.Index.Lookup(name)
		return context != rules.Default
	}
	return strings.HasPrefix(name, persist.Prefix)
}

// queueWrite hands a set to the worker. The caller holds s.order.
func (s *Service) queueWrite(c *caller, name, value string) *wire.Refusal {
	p := &s.persister
	if err := s.store.Room(name, value); err != nil {
		return &wire.Refusal{Code: wire.SetFailed, Reason: err.Error()}
	}
	if c.remote() {
		held, refusal := s.backlog.hold(c)
		if refusal != nil {
			return refusal
		}
		p.waiting = append(p.waiting, &write{caller: held, name: name, value: value})
	} else {
		if refusal := s.publish(name, value); refusal != nil {
			return refusal
		}
		p.own[name] = value
		for _, w := range p.waiting {
			w.overtaken = w.overtaken || w.name == name
		}
	}
	select {
	case p.wake <- struct{}{}:
	default:
	}
	return nil
}

// Flush returns when every persistent set made so far is on the disk or has failed.
func (s *Service) Flush() {
	p := &s.persister
	p.disk.Lock()
	defer p.disk.Unlock()

	s.order.Lock()
	own, batch := p.own, slices.Clone(p.waiting)
	p.own = map[string]string{}
	changes := maps.Clone(own)
	for _, w := range batch {
		if !w.overtaken {
			changes[w.name] = w.value
		}
	}
	s.order.Unlock()
	if len(changes) == 0 && len(batch) == 0 {
		return
	}

	err := s.log.Guard("writing persistent properties", func() error { return s.system.disk.Store(changes) })
	if err == nil {
		p.complaint = ""
	} else if len(own) > 0 && p.complaint != err.Error() {
		p.complaint = err.Error()
		s.log.Errorf("cannot store the persistent properties that init sets, and will try again at each write: %v", err)
	}
	for i, refusal := range s.settle(own, batch, err) {
		w := batch[i]
		if err == nil && refusal != nil {
			// The area filled up during the write. A refused value must not come back at boot.
			if _, set := s.store.Get(w.name); !set {
				_ = s.system.disk.Remove(w.name)
			}
		}
		s.finish(w.caller, w.name, refusal)
	}
}

// settle publishes a batch, unless writing it failed, and returns each client's
// result. Init's own values stay for the next write if this one failed.
func (s *Service) settle(own map[string]string, batch []*write, failure error) []*wire.Refusal {
	p := &s.persister
	s.order.Lock()
	defer s.order.Unlock()
	p.waiting = slices.Delete(p.waiting, 0, len(batch))
	results := make([]*wire.Refusal, len(batch))
	for i, w := range batch {
		err := failure
		if err == nil && !w.overtaken {
			err = s.log.Guard("a property request", func() error { results[i] = s.publish(w.name, w.value); return nil })
		}
		if err != nil {
			results[i] = wire.Refuse(wire.SetFailed, "cannot store the value: %v", err)
		}
	}
	if failure != nil {
		maps.Copy(own, p.own)
		p.own = own
	}
	return results
}

// LoadPersistent sets the properties stored in /data, and on a debug image those
// of /data/local.prop, and then ro.persistent_properties.ready. From then on a
// persistent set goes to the disk or fails. It waits for the disk.
func (s *Service) LoadPersistent() error {
	s.loadLocal()
	p := &s.persister
	p.disk.Lock()
	defer p.disk.Unlock()
	s.order.Lock()
	p.loaded = true // sets from now on wait for the load, and win over it
	s.order.Unlock()

	values, err := s.system.disk.Load()
	if err != nil {
		err = fmt.Errorf("cannot load the persistent properties: %w", err)
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if refusal := s.restore(name, values[name]); refusal != nil {
			s.log.Errorf("cannot restore %s: %v", name, refusal)
		}
	}
	const ready = "ro.persistent_properties.ready"
	if s.Get(ready) == "" {
		err = errors.Join(err, s.Set(ready, "true"))
	}
	return err
}

// restore sets a property as init without writing it.
func (s *Service) restore(name, value string) *wire.Refusal {
	if refusal := s.admit(s.self(), name, value); refusal != nil {
		return refusal
	}
	s.order.Lock()
	defer s.order.Unlock()
	if _, newer := s.persister.own[name]; newer {
		return nil
	}
	return s.publish(name, value)
}
