package apex

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// A thread runs only what it is given, so it may have a mount namespace of its own.
type thread chan func()

func newThread() thread {
	t := make(thread)
	go t.serve(func() {})
	return t
}

func (t thread) serve(locked func()) {
	runtime.LockOSThread()
	locked()
	if unix.Gettid() == unix.Getpid() {
		// /proc/1 shows this one. While it is held, another is chosen.
		defer runtime.UnlockOSThread()
		chosen := make(chan struct{})
		go t.serve(func() { close(chosen) })
		<-chosen
		return
	}
	for f := range t {
		f()
	}
}

func (t thread) run(f func()) {
	done := make(chan struct{})
	t <- func() {
		defer close(done)
		f()
	}
	<-done
}
