package logd

import (
	"context"
	"time"

	"github.com/seinit/seinit/internal/daemon/writebudget"
	"github.com/seinit/seinit/internal/linux/klog"
)

// A write takes at most a part of the budget that is left, so that a flood never
// leaves the others waiting long for the next.
const (
	gatherTime = 2 * time.Second // from a line's arrival to its write, while the budget lasts
	leastSpare = 64 << 10
	budgetPart = 8

	retryTime = time.Minute
)

// wait returns how long new lines have to gather.
func (s *saver) wait(now time.Time) time.Duration {
	return max(gatherTime, s.budget.Until(now, leastSpare))
}

// A saver copies the store to the disk.
type saver struct {
	log    *klog.Logger
	store  *store
	disk   *disk
	budget writebudget.Budget

	saved   uint64
	thinned bool // the file lacks lines that the store may have
	failed  bool // the last write
}

// run saves until ctx ends. While nothing is logged it does not wake.
func (s *saver) run(ctx context.Context, worked func()) {
	for {
		select {
		case <-s.store.after(s.saved):
		case <-ctx.Done():
			return
		}
		wait := s.wait(time.Now())
		if s.failed {
			wait = max(wait, retryTime)
		}
		select {
		case <-time.After(wait):
			s.save(time.Now())
			worked()
		case <-ctx.Done():
			return
		}
	}
}

// save adds the new records to the file. Once that has twice the store's size, it
// is replaced by the store's content, which at most doubles what is written.
func (s *saver) save(now time.Time) {
	data, newest := s.store.takeUnsaved(s.failed)
	if s.failed {
		s.budget.Spend(now, len(data))
		s.finish(newest, s.disk.replace(data))
		return
	}
	allowed := int(max(s.budget.Left(now), leastSpare) / budgetPart)
	s.thinned = s.thinned || len(data) > allowed
	data = thin(data, allowed, 0)
	s.budget.Spend(now, len(data))
	s.write(data, newest)
}

func (s *saver) write(data []byte, newest uint64) {
	if s.disk.size+int64(len(data)) <= 2*int64(s.store.size) {
		s.finish(newest, s.disk.append(data))
	} else {
		s.rewrite()
	}
}

func (s *saver) rewrite() {
	data, newest := s.store.takeUnsaved(true)
	s.thinned = false
	s.finish(newest, s.disk.replace(data))
}

// saveAll is for the end. Whatever the budget, it leaves on the disk all that the store has.
func (s *saver) saveAll() {
	if s.thinned || s.failed {
		s.rewrite()
	} else if data, newest := s.store.takeUnsaved(false); len(data) > 0 {
		s.write(data, newest)
	}
}

func (s *saver) finish(newest uint64, err error) {
	if err == nil {
		s.saved = newest
	} else if !s.failed {
		s.log.Warnf("the log is kept only in memory for now: %v", err)
	}
	s.failed = err != nil
}
