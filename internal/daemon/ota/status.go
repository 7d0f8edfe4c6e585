package ota

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/format/slots"
)

// Status prints a line for the running slot, one for the idle one, and one for the next boot.
func (d *Device) Status() error {
	file, err := d.openState()
	if err != nil {
		return err
	}
	defer file.Close()
	own, err := d.vbmeta(d.RunningDir)
	if err != nil {
		return fmt.Errorf("the running slot: %w", err)
	}
	state := "confirmed"
	if d.trying() {
		state = "on trial, waiting for " + cmp.Or(d.Properties.Get(slots.WaitingProperty), "the boot to complete")
	} else if d.state.Confirmed() != d.Running {
		state = "in use because the loader could not start the confirmed slot"
	}
	if damage := d.Properties.Get(slots.DamageProperty); damage != "" {
		state += ", damaged: " + damage
	}
	fmt.Fprintf(d.Out, "running: slot %s, version %d, %s\n", d.Running, own.RollbackIndex, state)
	fmt.Fprintf(d.Out, "idle: slot %s, %s\n", d.Running.Other(), printable.Quote(d.describeIdle(file)))
	if offered := d.state.Offered(); offered != "" {
		fmt.Fprintf(d.Out, "next boot: slot %s, on trial\n", offered)
	} else {
		fmt.Fprintf(d.Out, "next boot: slot %s\n", d.state.Confirmed())
	}
	return nil
}

func (d *Device) describeIdle(state *os.File) string {
	idle, note := d.Running.Other(), d.state.Note()
	if note.Slot != idle {
		note = slots.Note{}
	}
	if note.Stage == slots.Writing {
		if !lock(state) {
			return "being written"
		}
		return "partly written: install the update again"
	}
	v, damage := d.vbmeta(d.IdleDir)
	version := ""
	if damage == nil {
		version = fmt.Sprintf("version %d, ", v.RollbackIndex)
	}
	// A kernel that finds an altered block restarts at once, and a loader leaves no note. So look.
	examine := func(otherwise string) error {
		if damage == nil {
			damage = v.VerifyFiles(nodes(d.IdleDir))
		}
		return cmp.Or(damage, errors.New(otherwise))
	}
	confirmed := d.state.Confirmed() == idle
	switch {
	case d.state.Offered() == idle:
		return version + "installed"
	case confirmed && d.trying():
		return version + "confirmed"
	case confirmed:
		return fmt.Sprintf("%sconfirmed, but not started: %v", version, examine("the loader's output says why"))
	case note.Stage == slots.Failed:
		return version + "rolled back: " + note.Text
	case note.Stage == slots.Written:
		return fmt.Sprintf("%srolled back: %v", version, examine("it never reached init: a panic, a hang or a power cut"))
	case note.Stage == slots.Tried:
		return fmt.Sprintf("%srolled back: %v", version, examine("a panic, a hang or a power cut ended the trial while it waited for "+note.Text))
	case damage != nil:
		return "unusable: " + damage.Error()
	}
	return version + "spare"
}
