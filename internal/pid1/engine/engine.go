// Package engine is the action queue: it matches events and property changes
// against triggers, and runs the actions one command at a time, in Android's order.
package engine

import (
	"slices"
	"sync"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
)

const (
	// maxQueue is the length past which an event that is already waiting is
	// merged with its repeat, so that no loop or client can grow the queue.
	maxQueue = 8192
	// runawayAfter is the number of times that one action may run before the
	// queue next empties. Past it, triggers are taken to be firing each other.
	runawayAfter = 500
	runawayPause = 10 * time.Millisecond
)

// Config connects an Engine to init.
type Config struct {
	Log      *klog.Logger
	Property func(name string) string
	// Run runs an action, stopping between two commands once live returns false.
	Run func(a *rc.Action, live func() bool)
	// Idle is called each time the queue has emptied.
	Idle func()
	// EmptyFails keeps an empty property from meeting any condition, unless it has just been set, as in Android 9 and 10.
	EmptyFails bool
}

// event is a trigger's name, a property change, or a step of init's own.
type event struct {
	key
	value string
	step  func()
}

type key struct {
	name       string // "" with isProperty tests all property triggers
	isProperty bool
}

// Engine is safe for concurrent use. Only Serve blocks.
type Engine struct {
	Config

	mu        sync.Mutex
	changed   sync.Cond
	actions   map[key][]*rc.Action
	queue     []*event
	newest    map[key]*event // of those in the queue
	watching  bool           // whether property changes trigger actions
	overflown bool
	epoch     int // counts calls of Interrupt
	waiters   map[*waiter]struct{}
}

// New returns an engine with no actions.
func New(c Config) *Engine {
	e := &Engine{Config: c, actions: map[key][]*rc.Action{}, newest: map[key]*event{}, waiters: map[*waiter]struct{}{}}
	e.changed.L = &e.mu
	return e
}

// Add appends actions. Those that one event triggers run in this order.
func (e *Engine) Add(actions []*rc.Action) {
	e.mu.Lock()
	defer e.mu.Unlock()
	add := func(k key, a *rc.Action) { e.actions[k] = append(e.actions[k], a) }
	for _, a := range actions {
		if a.Event != "" {
			add(key{name: a.Event}, a)
			continue
		}
		add(key{isProperty: true}, a)
		for _, c := range a.Conditions {
			add(key{c.Name, true}, a)
		}
	}
}

// Remove forgets actions.
func (e *Engine) Remove(actions []*rc.Action) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for k, list := range e.actions {
		// Serve may be going through the old list.
		e.actions[k] = slices.DeleteFunc(slices.Clone(list), func(a *rc.Action) bool { return slices.Contains(actions, a) })
	}
}

// Trigger queues an event.
func (e *Engine) Trigger(name string) { e.post(&event{key: key{name: name}}) }

// Step queues a function, to run in its turn like an action.
func (e *Engine) Step(f func()) { e.post(&event{step: f}) }

// StartPropertyTriggers queues the moment from which property changes trigger
// actions, and then one test of every property trigger.
func (e *Engine) StartPropertyTriggers() {
	e.Step(func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.watching = e.epoch == 0
	})
	e.post(&event{key: key{isProperty: true}})
}

// PropertyChanged tells the engine of every set, in order.
func (e *Engine) PropertyChanged(name, value string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for w := range e.waiters {
		if w.name == name && w.value == value {
			close(w.done)
			delete(e.waiters, w)
		}
	}
	if k := (key{name, true}); e.watching && e.actions[k] != nil {
		e.push(&event{key: k, value: value})
	}
}

func (e *Engine) post(ev *event) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.push(ev)
}

func (e *Engine) push(ev *event) {
	if len(e.queue) >= maxQueue && ev.step == nil {
		if !e.overflown {
			e.overflown = true
			e.Log.Errorf("%d events are waiting, the last for %q: repeats are merged from now on", len(e.queue), ev.name)
		}
		if waiting := e.newest[ev.key]; waiting != nil {
			waiting.value = ev.value
			return
		}
		if e.actions[ev.key] == nil {
			return
		}
	}
	e.queue, e.newest[ev.key] = append(e.queue, ev), ev
	e.changed.Broadcast()
}

// Interrupt empties the queue, ends property triggers, and abandons the current
// Serve, whose command may be hanging. The caller then starts another.
func (e *Engine) Interrupt() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.epoch++
	e.queue, e.watching = nil, false
	clear(e.newest)
	e.changed.Broadcast()
}

// Serve runs what is queued, until Interrupt.
func (e *Engine) Serve() {
	epoch := e.currentEpoch()
	live := func() bool { return e.currentEpoch() == epoch }
	runs := map[*rc.Action]int{}
	for live() {
		ev, candidates := e.pop(epoch, false)
		if ev == nil {
			clear(runs)
			e.guard(e.Idle)
			if ev, candidates = e.pop(epoch, true); ev == nil {
				return
			}
		}
		if ev.step != nil {
			e.guard(ev.step)
			continue
		}
		// All conditions are tested before the first action can change them.
		for _, a := range e.matching(ev, candidates) {
			if !live() {
				return
			}
			// Else a loop that multiplies would put a full queue before every other event.
			if runs[a] >= runawayAfter && e.repeats(ev) {
				continue
			}
			runs[a]++
			e.announce(a, runs[a])
			e.guard(func() { e.Run(a, live) })
		}
	}
}

// repeats reports whether the same event is waiting again.
func (e *Engine) repeats(ev *event) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	waiting := e.newest[ev.key]
	return waiting != nil && waiting.value == ev.value
}

func (e *Engine) guard(f func()) {
	_ = e.Log.Guard("the action queue", func() error { f(); return nil })
}

func (e *Engine) announce(a *rc.Action, run int) {
	switch {
	case run < runawayAfter:
		e.Log.Infof("processing action (%s) from (%s)", a.Trigger(), a.Pos)
	case run == runawayAfter:
		e.Log.Errorf("%s: action (%s) has run %d times without a rest: do triggers fire each other? It is slowed down, its repeats are merged, and it is no longer logged", a.Pos, a.Trigger(), run)
	default:
		time.Sleep(runawayPause)
	}
}

func (e *Engine) currentEpoch() int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.epoch
}

// pop returns the next event and the actions that listen for it.
func (e *Engine) pop(epoch int, wait bool) (*event, []*rc.Action) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for wait && len(e.queue) == 0 && e.epoch == epoch {
		e.changed.Wait()
	}
	if len(e.queue) == 0 || e.epoch != epoch {
		return nil, nil
	}
	ev := e.queue[0]
	e.queue[0], e.queue = nil, e.queue[1:]
	if e.newest[ev.key] == ev {
		delete(e.newest, ev.key)
	}
	return ev, e.actions[ev.key]
}

func (e *Engine) matching(ev *event, candidates []*rc.Action) (matches []*rc.Action) {
next:
	for _, a := range candidates {
		for _, c := range a.Conditions {
			// The property that changed counts with the value it then had, and
			// any change of it satisfies "*", even to nothing.
			value, isChange := ev.value, ev.isProperty && c.Name == ev.name
			if !isChange {
				value = e.Property(c.Name)
			}
			if value != c.Value && (c.Value != "*" || value == "" && !isChange) || e.EmptyFails && value == "" && !isChange {
				continue next
			}
		}
		matches = append(matches, a)
	}
	return matches
}

type waiter struct {
	name, value string
	done        chan struct{}
}

// WaitProperty blocks until a property has a value, be it only for a moment.
// It returns false if limit, which may be nil, is ready first.
func (e *Engine) WaitProperty(name, value string, limit <-chan time.Time) bool {
	w := &waiter{name, value, make(chan struct{})}
	e.mu.Lock()
	e.waiters[w] = struct{}{}
	e.mu.Unlock()
	defer func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.waiters, w)
	}()
	if e.Property(name) != value {
		select {
		case <-w.done:
		case <-limit:
			return false
		}
	}
	return true
}
