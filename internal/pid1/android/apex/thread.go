package apex

import (
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

// A thread runs only what it is given, so it may have a mount namespace of its own.
type thread chan func()

func newThread(log *klog.Logger) thread {
	t := make(thread)
	t.start(log, func() {})
	return t
}

func (t thread) start(log *klog.Logger, locked func()) {
	log.Go("a namespace's thread", func() {
		runtime.LockOSThread()
		locked()
		if unix.Gettid() == unix.Getpid() {
			// /proc/1 shows this one. While it is held, another is chosen.
			defer runtime.UnlockOSThread()
			chosen := make(chan struct{})
			t.start(log, func() { close(chosen) })
			<-chosen
			return
		}
		for f := range t {
			f()
		}
	})
}

func (t thread) run(log *klog.Logger, f func() error) error {
	done := make(chan error)
	t <- func() { done <- log.Guard("a namespace's thread", f) }
	return <-done
}
