package ueventd

import (
	"errors"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/uevent"
)

// settle is how long after its last work ueventd gives back its spare memory.
const settle = 750 * time.Millisecond

// serve handles events for ever.
func (d *daemon) serve() error {
	for timeout := settle; ; {
		if d.wake.hungUp.Swap(false) {
			d.reload()
		}
		if err := d.drain(); err != nil {
			return err
		}
		if d.wake.wait(d.socket.Fd(), timeout) {
			timeout = settle
		} else {
			timeout = forever
			footprint.Trim()
		}
	}
}

// drain handles the events that are waiting.
func (d *daemon) drain() error {
	for lost, ignored := false, 0; ; {
		e, err := d.socket.Read()
		switch {
		case err == nil:
			d.handle(e)
		case errors.Is(err, uevent.ErrOverflow):
			lost = true
		case errors.Is(err, uevent.ErrIgnored):
			if ignored++; ignored <= 10 {
				d.log.Warnf("%v", err)
			}
		case !errors.Is(err, uevent.ErrEmpty):
			return err
		case !lost:
			return nil
		default:
			// Not sooner: the kernel drops all events, and says no more, until the queue is empty.
			lost = false
			d.log.Warnf("the uevent socket overflowed; a rescan caught up with %d devices", d.rescan())
		}
	}
}

func (d *daemon) handle(e uevent.Event) {
	switch e.Action {
	case "add":
		if d.Boot.Notice(e) {
			defer d.replan("") // the boot disk's earlier partitions get their links
		}
		d.setUpSys(e)
		d.ledger.put(d.plan(e))
		d.request(e)
		if e.Subsystem == "udc" {
			// init then looks for it. No other signal to init is open to every domain.
			d.log.Error(unix.Kill(1, unix.SIGCHLD))
		}
	case "remove":
		d.ledger.put(device{path: e.Path})
	case "change", "online":
		d.setUpSys(e)
		if strings.HasPrefix(e.Path, "/devices/virtual/block/dm-") { // it gets its name after it is added
			d.ledger.update(d.plan(e))
		}
	case "bind", "unbind":
		if e.Action == "bind" {
			d.setUpSys(e)
		}
		if len(d.Config.Drivers) > 0 {
			d.replan(e.Path)
		}
	case "move":
		d.ledger.move(e.OldPath, e.Path)
		d.setUpSys(e)
	}
}

// plan works out what a device should have. It is safe for concurrent use.
func (d *daemon) plan(e uevent.Event) device {
	nodes, err := d.Plan(e)
	if err != nil {
		d.log.Errorf("%s: %v", e.Path, err)
	}
	dev := device{path: e.Path, subsystem: e.Subsystem, nodes: nodes}
	if d.Config.SysRules(e.Path, e.Subsystem) != nil {
		var st unix.Stat_t
		if unix.Lstat(string(d.Sys)+e.Path, &st) == nil {
			dev.inode = st.Ino
		}
	}
	return dev
}

// replan brings the nodes of the known devices at and below a path up to date.
func (d *daemon) replan(parent string) {
	for _, path := range d.ledger.below(parent) {
		e := uevent.Event{Path: path, Subsystem: d.ledger.devices[path].subsystem}
		if d.Sys.Describe(&e) == nil { // else its removal is on the way
			d.ledger.update(d.plan(e))
		}
	}
}

// request starts on a new device's module and firmware.
func (d *daemon) request(e uevent.Event) {
	if d.modules != nil && e.Modalias != "" {
		d.modules.add(e.Modalias)
	}
	if e.Subsystem == "firmware" && e.Firmware != "" {
		d.firmware.Serve(e)
	}
}
