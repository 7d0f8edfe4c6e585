package ueventd

import (
	"errors"
	"io/fs"
	"iter"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/uevent"
)

// A listing is the kernel's devices by path, parents first.
type listing struct {
	found    []uevent.Event
	numbered map[string]bool
}

// list needs no configuration.
func list(log *klog.Logger, sys uevent.Sysfs) listing {
	subsystems, err1 := sys.Subsystems()
	numbered, err2 := sys.Numbered()
	log.Error(errors.Join(err1, err2))
	lists := make([][]uevent.Event, len(subsystems))
	each(len(subsystems), func(i int) {
		var err error
		lists[i], err = sys.Devices(subsystems[i])
		log.Error(err)
	})
	found := slices.Concat(lists...)
	slices.SortFunc(found, func(a, b uevent.Event) int { return strings.Compare(a.Path, b.Path) })
	return listing{found, numbered}
}

// describe reads the details only of the devices that need something done, which is a small part of them.
func (d *daemon) describe(l listing) []uevent.Event {
	found, numbered := l.found, l.numbered
	each(len(found), func(i int) {
		e := &found[i]
		if hasNode := numbered[e.Path]; hasNode || d.modules != nil || e.Subsystem == "firmware" {
			// Some drivers refuse to describe a device that has no node.
			if err := d.Sys.Describe(e); hasNode && !isGone(err) {
				d.log.Error(err)
			}
		}
	})
	for _, e := range found {
		d.Boot.Notice(e)
	}
	return found
}

func isGone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) }

// each calls do with the numbers from 0 to n-1, on all processors.
func each(n int, do func(i int)) {
	_ = inParallel(n, func(jobs iter.Seq[int]) error {
		for i := range jobs {
			do(i)
		}
		return nil
	})
}

// inParallel shares the numbers from 0 to n-1 among a worker for each processor.
func inParallel(n int, worker func(jobs iter.Seq[int]) error) error {
	var (
		next atomic.Int64
		all  sync.WaitGroup
		errs = make([]error, min(runtime.NumCPU(), n))
	)
	for w := range errs {
		all.Go(func() {
			errs[w] = worker(func(yield func(int) bool) {
				for {
					if i := int(next.Add(1) - 1); i >= n || !yield(i) {
						return
					}
				}
			})
		})
	}
	all.Wait()
	return errors.Join(errs...)
}
