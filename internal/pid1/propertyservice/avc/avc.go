// Package avc is a userspace access vector cache. It asks the kernel's policy
// about objects that the kernel does not guard itself, such as properties, and
// remembers each answer until the policy, a boolean or the mode changes.
package avc

import (
	"errors"
	"io/fs"
	"sync"
	"syscall"

	"github.com/seinit/seinit/internal/linux/klog"
)

// maxEntries bounds the cache. It is the size of the kernel's own.
const maxEntries = 512

// A Kernel answers questions about the loaded policy.
type Kernel interface {
	// Status is asked at every check, so it must be cheap.
	Status() Status
	// Permission returns the number of a class and the bit of one of its
	// permissions. If the policy lacks either, the error is fs.ErrNotExist.
	Permission(class, permission string) (uint16, uint32, error)
	// Compute returns what source may do to objects of a class labelled target.
	Compute(source, target string, class uint16) (Vectors, error)
}

// Status is the kernel's status page.
type Status struct {
	Sequence    uint32 // changes whenever any of the rest is written
	PolicyLoad  uint32 // changes with each policy load and each commit of booleans
	Enforcing   bool
	DenyUnknown bool
}

// Vectors is the policy's answer, with a bit for each permission of the class.
type Vectors struct {
	Allowed, AuditAllow, AuditDeny uint32
	Permissive                     bool // the source is a permissive domain
}

// A Query asks whether Source has a Permission on objects of a Class labelled Target.
type Query struct {
	Source, Target, Class, Permission string
}

// A Decision answers a Query.
type Decision struct {
	// Granted says that the policy allows it.
	Granted bool
	// Proceed says that it may go ahead: it is granted, or not enforced.
	Proceed bool
	// Audit says that the policy wants a record of it.
	Audit bool
	// Undefined says that the policy lacks one of the contexts, which only permissive mode lets pass.
	Undefined bool
}

type permission struct{ class, name string }

type numbers struct {
	class uint16
	bit   uint32 // 0 if the policy does not know the permission
}

// A Cache is safe for concurrent use.
type Cache struct {
	kernel Kernel
	log    *klog.Logger

	mu        sync.Mutex
	status    Status
	numbers   map[permission]numbers
	decisions map[Query]Decision
}

// New returns an empty cache, which tells log of the changes that it notices.
func New(kernel Kernel, log *klog.Logger) *Cache {
	return &Cache{kernel: kernel, log: log, status: kernel.Status(), numbers: map[permission]numbers{}, decisions: map[Query]Decision{}}
}

// Check decides a query. After an error the decision is no, in any mode.
func (c *Cache) Check(q Query) (Decision, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	d, err := c.decide(q)
	// Like the kernel, record a denial that is not enforced only once.
	if d.Audit && d.Proceed && !d.Granted {
		c.decisions[q] = Decision{Proceed: true}
	}
	return d, err
}

// Peek is Check for a caller that will write no record.
func (c *Cache) Peek(q Query) (Decision, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.decide(q)
}

// Refresh notices a change now. Otherwise the next check does.
func (c *Cache) Refresh() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refresh()
}

// refresh empties the cache, and says so, if the status has changed.
func (c *Cache) refresh() bool {
	now := c.kernel.Status()
	if now == c.status {
		return false
	}
	if now.PolicyLoad != c.status.PolicyLoad {
		c.log.Infof("avc:  received policyload notice (seqno=%d)", now.PolicyLoad)
	}
	if now.Enforcing != c.status.Enforcing {
		c.log.Infof("avc:  received setenforce notice (enforcing=%d)", digit(now.Enforcing))
	}
	c.status = now
	clear(c.decisions)
	clear(c.numbers) // a new policy may number its classes anew
	return true
}

func (c *Cache) decide(q Query) (Decision, error) {
	c.refresh()
	if d, ok := c.decisions[q]; ok {
		return d, nil
	}
	for range 8 {
		d, err := c.ask(q)
		// The numbers may be one policy's and the answer the next one's.
		if c.refresh() {
			continue
		}
		if err != nil {
			return Decision{}, err
		}
		if len(c.decisions) >= maxEntries {
			// A map's order is random, so no pattern of queries makes every one miss.
			for victim := range c.decisions {
				delete(c.decisions, victim)
				break
			}
		}
		c.decisions[q] = d
		return d, nil
	}
	return Decision{}, errors.New("the policy keeps changing")
}

func (c *Cache) ask(q Query) (Decision, error) {
	key := permission{q.Class, q.Permission}
	n, ok := c.numbers[key]
	if !ok {
		var err error
		if n.class, n.bit, err = c.kernel.Permission(q.Class, q.Permission); errors.Is(err, fs.ErrNotExist) {
			n = numbers{}
		} else if err != nil {
			return Decision{}, err
		}
		c.numbers[key] = n
	}
	if n.bit == 0 {
		deny := c.status.DenyUnknown
		return Decision{Granted: !deny, Proceed: !deny || !c.status.Enforcing, Audit: deny}, nil
	}
	v, err := c.kernel.Compute(q.Source, q.Target, n.class)
	if errors.Is(err, syscall.EINVAL) && !c.status.Enforcing {
		return Decision{Proceed: true, Undefined: true}, nil // as libselinux does
	}
	if v.Allowed&n.bit != 0 {
		return Decision{Granted: true, Proceed: true, Audit: v.AuditAllow&n.bit != 0}, err
	}
	return Decision{Proceed: v.Permissive || !c.status.Enforcing, Audit: v.AuditDeny&n.bit != 0}, err
}

func digit(b bool) int {
	if b {
		return 1
	}
	return 0
}
