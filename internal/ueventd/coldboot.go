package ueventd

import (
	"iter"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/ueventd/devices"
)

// coldboot sets up the devices that were there before ueventd. Every step can be
// repeated, so a ueventd that is killed on the way is simply started again.
func (d *daemon) coldboot(begun time.Time, listed <-chan listing) error {
	var sys sync.WaitGroup
	sys.Go(d.relabelSys)
	found := d.describe(<-listed)
	made := make([]device, len(found))
	err := inParallel(len(found), func(jobs iter.Seq[int]) error {
		maker, err := devices.NewMaker(d.labels, d.profile)
		if err != nil {
			return err
		}
		defer maker.Close()
		for i := range jobs {
			made[i] = d.plan(found[i])
			for _, node := range made[i].nodes {
				d.log.Error(maker.Node(node))
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	// Links come in order, so that where two disks want one name the same always wins.
	for _, dev := range made {
		d.ledger.adopt(dev)
	}
	d.ledger.rewrite()
	// Policies give the right to change a /sys file by its final label.
	sys.Wait()
	for i, e := range found {
		if made[i].inode != 0 {
			d.setSysAccess(e)
		}
		d.request(e)
	}
	if err := d.awaitModules(); err != nil {
		return err
	}
	d.log.Infof("coldboot took %v for %d devices", time.Since(begun).Round(time.Millisecond), len(found))
	return nil
}

// awaitModules serves events meanwhile: a module may ask for firmware as it
// loads, and its devices are part of the coldboot.
func (d *daemon) awaitModules() error {
	for d.modules != nil {
		busy := d.modules.busy()
		if err := d.drain(); err != nil {
			return err
		}
		if !busy && !d.modules.busy() {
			break
		}
		if d.modules.busy() {
			d.wake.wait(d.socket.Fd(), forever)
		}
	}
	return nil
}

// announce tells init that coldboot is over: Android 10 and older wait for the file, later ones for the property.
func (d *daemon) announce() error {
	if !exists(doneFile) {
		if err := d.maker.ResetLabel(); err != nil {
			return err
		}
		fd, err := unix.Open(doneFile, unix.O_WRONLY|unix.O_CREAT|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return &os.PathError{Op: "create", Path: doneFile, Err: err}
		}
		_ = unix.Close(fd)
	} else if d.property(doneProperty) == "true" {
		return nil
	}
	if d.profile.Has(release.ColdbootProperty) {
		d.log.Error(d.properties.Set(doneProperty, "true"))
	}
	return nil
}

// resume takes over from a ueventd that was killed after coldboot. It leaves
// alone the devices that were set up, whose permissions rc files may have changed since.
func (d *daemon) resume() {
	current := d.ledger.policy
	if err := d.ledger.replay(); err != nil {
		d.log.Warnf("all devices are set up again: %v", err)
	}
	if d.ledger.policy != current {
		d.relabel(current)
	}
	d.log.Infof("coldboot was done before the restart; caught up with %d devices", d.rescan())
}

// rescan makes up for events that were lost, and returns how many devices had come, gone or changed.
func (d *daemon) rescan() (changed int) {
	found := d.describe(list(d.log, d.Sys))
	present := make(map[string]bool, len(found))
	for _, e := range found {
		present[e.Path] = true
	}
	for _, path := range d.ledger.below("") {
		// The second look keeps a scan that failed from emptying /dev.
		if !present[path] && !exists(string(d.Sys)+path) {
			d.ledger.put(device{path: path})
			changed++
		}
	}
	d.relabelSys()
	for _, e := range found {
		if old, dev := d.ledger.devices[e.Path], d.plan(e); !dev.equal(old) {
			if changed++; dev.inode != old.inode {
				d.setSysAccess(e)
			}
			d.ledger.update(dev)
		}
		d.request(e)
	}
	return changed
}
