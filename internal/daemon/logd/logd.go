// Package logd keeps the system's log, in memory and on /data, and serves it to
// logcat. Its sockets speak the protocols of Android's logd.
package logd

import (
	"context"
	"errors"
	"fmt"

	"github.com/seinit/seinit/internal/linux/klog"
)

// config is what the daemon is given.
type config struct {
	Log  *klog.Logger
	Size int // of the log in memory, in bytes
	// Debug lets every reader see the kernel's own lines, and not only root.
	Debug bool

	// Descriptors: the three sockets, init's relay and /dev/kmsg. The last two may be -1.
	Write, Read, Control, Relay, Kmsg int

	// Dir keeps the log over a reboot. It is usable if DirReady says so, or once WaitForDir has returned nil.
	Dir        string
	DirReady   bool
	WaitForDir func(context.Context) error
	BootID     string

	// Worked is called after work that may have left garbage.
	Worked func()
}

type daemon struct {
	config
	store    *store
	inputs   []*input
	diskOpen chan struct{}
}

// run serves until ctx ends, and then saves the log.
func run(ctx context.Context, c config) error {
	d := &daemon{config: c, store: newStore(c.Size), diskOpen: make(chan struct{})}
	s := &saver{log: c.Log, store: d.store, disk: &disk{dir: c.Dir, bootID: c.BootID}}
	openDisk := func() {
		err := s.disk.open(d.store)
		s.finish(d.store.lastSaved(), err)
		close(d.diskOpen)
	}
	// After a restart, the records on the disk come before any new one.
	if c.DirReady {
		openDisk()
	}
	if err := d.openInputs(); err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	d.catchUp() // one input after the other, so that the kernel's boot comes first
	for _, in := range d.inputs {
		go func() { fail(in.serve()) }()
	}
	go func() { fail(d.accept(c.Read, d.serveReader)) }()
	go func() { fail(d.accept(c.Control, d.serveControl)) }()

	if !c.DirReady {
		if err := c.WaitForDir(ctx); err != nil {
			if ctx.Err() == nil {
				c.Log.Warnf("the log is kept only in memory: %v", err)
			}
			<-ctx.Done()
			return failure(ctx)
		}
		openDisk()
	}
	s.run(ctx, c.Worked)
	d.catchUp()
	s.saveAll()
	return failure(ctx)
}

func failure(ctx context.Context) error {
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

func (d *daemon) openInputs() error {
	for _, kind := range []struct {
		name string
		fd   int
		open func(int, *store) (*input, error)
	}{{"the kernel's log", d.Kmsg, kernelInput}, {"init's relay", d.Relay, relayInput}, {"logdw", d.Write, liblogInput}} {
		if kind.fd < 0 {
			continue
		}
		in, err := kind.open(kind.fd, d.store)
		if err != nil {
			return fmt.Errorf("cannot read %s: %w", kind.name, err)
		}
		d.inputs = append(d.inputs, in)
	}
	return nil
}

// catchUp takes in what was logged before now, so that an answer includes it.
func (d *daemon) catchUp() {
	for _, in := range d.inputs {
		in.drain()
	}
}
