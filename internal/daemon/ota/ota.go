// Package ota is the guest's command that installs a system update in the idle slot.
package ota

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/pkg/property"
)

// Usage is the command's help.
const Usage = `usage: ota install [--force] FILE|URL|-    write an update to the idle slot; the next boot tries it
       ota status [--json]                 say what each slot holds
       ota confirm                         keep the running slot, without waiting for its trial to end

install exits with 3 if the update runs, waits for its boot or has been rolled back, unless it has --force`

// ErrUsage is the error of arguments that make no sense.
var ErrUsage = errors.New(Usage)

// A Device is a running system with two slots.
type Device struct {
	Running slots.Slot
	// OnTrial says that the loader started Running on a ticket.
	OnTrial bool
	// StateNode, RunningDir and IdleDir are as in package slots.
	StateNode, RunningDir, IdleDir string
	Key                            []byte
	Out                            io.Writer
	Properties                     Properties

	// Quiet leaves the progress out of Out.
	Quiet bool

	state slots.State
}

// Properties are init's.
type Properties interface {
	Get(name string) string
	Set(name, value string) error
}

type initProperties struct{ property.Client }

func (p *initProperties) Get(name string) string { value, _ := p.Client.Get(name); return value }

// Main runs the command.
func Main(args []string) error {
	var option bool
	if len(args) > 0 {
		name := map[string]string{"install": "--force", "status": "--json"}[args[0]]
		option = name != "" && slices.Contains(args, name)
		args = slices.DeleteFunc(args, func(arg string) bool { return option && arg == name })
	}
	if len(args) == 0 || len(args) != map[string]int{"install": 2, "status": 1, "confirm": 1, "inherit": 1, "watch": 1}[args[0]] {
		return ErrUsage
	}
	props := new(initProperties)
	d := &Device{
		Running: slots.Parse(props.Get("ro.boot.slot_suffix")), OnTrial: props.Get("ro.boot."+slots.TrialParam) == "1",
		StateNode: slots.StateNode, RunningDir: slots.RunningDir, IdleDir: slots.IdleDir, Out: os.Stdout, Properties: props,
	}
	if d.Running == "" {
		return errors.New("the boot loader has named no slot in androidboot.slot_suffix")
	}
	var err error
	if d.Key, err = os.ReadFile(update.KeyFile); err != nil {
		return err
	}
	switch args[0] {
	case "install":
		return d.Install(args[1], option)
	case "status":
		return d.PrintStatus(option)
	case "watch":
		return d.watch()
	case "inherit":
		return d.inherit()
	}
	return d.confirm()
}

// publish sets one of the properties that say how an install is going, if that changes it.
func (d *Device) publish(name, value string) {
	if name, value = "ota."+name, valid.Fit(value); d.Properties.Get(name) != value {
		_ = d.Properties.Set(name, value) // the install does not depend on it
	}
}

func (d *Device) openState() (*os.File, error) {
	file, err := os.OpenFile(d.StateNode, os.O_RDWR, 0)
	d.state = slots.State{Storage: file}
	return file, err
}

// trying reports whether the running slot's trial is still open.
func (d *Device) trying() bool { return d.OnTrial && d.state.Confirmed() != d.Running }

// confirm leaves the writing to init, whose verdict must not cross it.
func (d *Device) confirm() error {
	file, err := d.openState()
	if err != nil {
		return err
	}
	defer file.Close()
	if d.trying() {
		if err := d.Properties.Set(slots.ConfirmProperty, "1"); err != nil || d.trying() {
			return errors.Join(errors.New("init has not confirmed the slot, and the kernel's log says why"), err)
		}
	} else if d.state.Confirmed() != d.Running {
		return fmt.Errorf("slot %s is not on trial: it runs because the loader could not start slot %s", d.Running, d.Running.Other())
	}
	fmt.Fprintf(d.Out, "slot %s is confirmed\n", d.Running)
	return nil
}

// ownVBMeta returns that of the running slot. The key, which the kernel has verified, vouches for it.
func (d *Device) ownVBMeta() (*avb.VBMeta, error) {
	v, err := avb.ReadFile(d.RunningDir+avb.Partition, d.Key)
	if err != nil {
		return nil, fmt.Errorf("the running slot: %w", err)
	}
	return v, nil
}

// idleVBMeta returns that of the other, which may have another boot key.
func (d *Device) idleVBMeta() (*avb.VBMeta, error) { return avb.ReadFile(d.IdleDir+avb.Partition, nil) }

// nodes names the partitions of the slot whose nodes are in dir.
func nodes(dir string) func(partition string) string {
	return func(partition string) string { return dir + partition }
}

// lock keeps two installs apart.
func lock(state *os.File) bool {
	return !errors.Is(unix.Flock(int(state.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// installing reports whether another has the lock.
func installing(state *os.File) bool {
	defer unix.Flock(int(state.Fd()), unix.LOCK_UN) //nolint:errcheck // closing the file unlocks it too
	return !lock(state)
}
