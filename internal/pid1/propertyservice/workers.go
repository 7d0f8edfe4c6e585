package propertyservice

import (
	"sync"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/property/wire"
)

const (
	// A client that waits for a worker holds one of init's descriptors.
	maxBacklog        = 256
	maxBacklogPerPeer = 64

	maxOwnJobs = 256
)

// A peer is the unit among which limits are shared. Processes are too cheap to be one.
type peer struct {
	context string
	uid     uint32
}

func (c *caller) peer() peer { return peer{c.context, c.who().Uid} }

// A backlog counts the clients that wait for a worker.
type backlog struct {
	mu     sync.Mutex
	total  int
	byPeer map[peer]int
}

// hold takes charge of a client until release. It returns the copy that the worker keeps.
func (b *backlog) hold(c *caller) (*caller, *wire.Refusal) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := c.peer()
	if b.total >= maxBacklog || b.byPeer[p] >= maxBacklogPerPeer {
		return nil, wire.Refuse(wire.SetFailed, "too many requests are waiting for the disk or for init; try again")
	}
	if b.byPeer == nil {
		b.byPeer = map[peer]int{}
	}
	b.total++
	b.byPeer[p]++
	c.deferred = true
	held := *c
	return &held, nil
}

func (b *backlog) release(c *caller) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := c.peer()
	b.total--
	if b.byPeer[p]--; b.byPeer[p] == 0 {
		delete(b.byPeer, p)
	}
}

// finish gives the result of a worker's job to whoever asked for it.
func (s *Service) finish(c *caller, name string, refusal *wire.Refusal) {
	if c.remote() {
		s.backlog.release(c)
		s.answer(c, name, refusal)
	} else if refusal != nil {
		s.log.Errorf("cannot set %s: %v", name, refusal)
	}
}

// A job is work that a set asks for, and that the policy has allowed.
type job struct {
	caller *caller
	name   string
	run    func(pid int) error
}

// A worker does jobs one at a time, and answers each client when its job is done.
type worker struct {
	what    string // one job, as the log names it
	failure wire.Code
	jobs    chan job
}

func newWorker(what string, failure wire.Code) worker {
	return worker{what, failure, make(chan job, maxBacklog+maxOwnJobs)}
}

func (s *Service) queue(w worker, c *caller, name string, run func(pid int) error) *wire.Refusal {
	j := job{s.self(), name, run}
	if c.remote() {
		var refusal *wire.Refusal
		if j.caller, refusal = s.backlog.hold(c); refusal != nil {
			refusal.Code = w.failure
			return refusal
		}
	}
	select {
	case w.jobs <- j:
		return nil
	default:
		if c.deferred {
			c.deferred = false
			s.backlog.release(c)
		}
		return wire.Refuse(w.failure, "too many requests are waiting for init; try again")
	}
}

func (s *Service) work(w worker) {
	for j := range w.jobs {
		var refusal *wire.Refusal
		if err := s.log.Guard(w.what, func() error { return j.run(int(j.caller.who().Pid)) }); err != nil {
			refusal = &wire.Refusal{Code: w.failure, Reason: err.Error()}
		}
		s.finish(j.caller, j.name, refusal)
	}
}

// queueRelabel lets the client go at once. As on Android, it learns that the
// work is done when the property takes the path as its value.
func (s *Service) queueRelabel(path string) *wire.Refusal {
	return s.queue(s.relabels, s.self(), restorecon, func(int) error {
		s.log.Check("relabel "+valid.Quote(path), s.log.Guard("relabelling", func() error { return s.config.Restorecon(path) }))
		return s.Set(restorecon, path)
	})
}
