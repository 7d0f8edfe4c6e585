package benchmeter

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/linux/uevent"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/tree"
)

// measureFloor times the work that the kernel does for an init, with no init.
func measureFloor(r results) error {
	if err := unix.Mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
		return err
	}
	// Before the load, after which this process would have no right to.
	took, err := emitUevents()
	if err != nil {
		return err
	}
	r.putTime(Uevents, took)

	// A fresh /sys, or the load would also label every file that the walk has cached.
	if err := errors.Join(
		unix.Unmount("/sys", 0), unix.Mount("sysfs", "/sys", "sysfs", 0, ""), unix.Mount("selinuxfs", selinux.Mount, "selinuxfs", 0, ""),
	); err != nil {
		return err
	}
	choice, err := policyfiles.Choose(tree.Device())
	if err != nil {
		return err
	}
	policy, err := os.ReadFile(choice.Binary)
	if err != nil {
		return err
	}
	start := time.Now()
	if err := selinux.LoadPolicy(policy); err != nil {
		return err
	}
	r.putTime(PolicyLoad, time.Since(start))
	if err := serveBare(); err != nil {
		return fmt.Errorf("serve %s: %w", wire.Socket, err)
	}
	return measureSets(r, func(_, _ string) error { return nil }) // nothing is stored
}

// emitUevents has the kernel announce every device to a listener. It times the
// writes that ask for it, and not the search for the files.
func emitUevents() (total time.Duration, err error) {
	listener, err := uevent.Listen(16 << 20)
	if err != nil {
		return 0, err
	}
	defer listener.Close()
	err = filepath.WalkDir("/sys/devices", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.Name() != "uevent" {
			return err
		}
		fd, err := unix.Open(name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return &fs.PathError{Op: "open", Path: name, Err: err}
		}
		start := time.Now()
		_, _ = unix.Write(fd, []byte("add\n")) // a few drivers refuse, which also takes time
		total += time.Since(start)
		return unix.Close(fd)
	})
	return total, err
}
