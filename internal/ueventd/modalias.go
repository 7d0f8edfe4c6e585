package ueventd

import (
	"errors"
	"slices"
	"sync"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
)

// A moduleQueue loads modules in order, away from the events: a module may take
// seconds to load, or wait for firmware.
type moduleQueue struct {
	log    *klog.Logger
	wake   *waker
	loader func() *modules.Loader

	mu      sync.Mutex
	waiting []string // the first is being loaded
}

func (q *moduleQueue) add(alias string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if slices.Contains(q.waiting, alias) {
		return
	}
	if q.waiting = append(q.waiting, alias); len(q.waiting) == 1 {
		go q.work(alias)
	}
}

func (q *moduleQueue) busy() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting) > 0
}

func (q *moduleQueue) work(alias string) {
	for ; alias != ""; alias = q.next() {
		switch err := q.loader().Load(alias); {
		case errors.Is(err, modules.ErrBlocked):
			q.log.Infof("not loading a module for %s: %v", alias, err)
		case err != nil && !errors.Is(err, modules.ErrUnknown): // most devices' drivers are built in
			q.log.Errorf("module for %s: %v", alias, err)
		}
	}
	q.wake.wake()
}

func (q *moduleQueue) next() string {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting = q.waiting[1:]; len(q.waiting) == 0 {
		return ""
	}
	return q.waiting[0]
}
