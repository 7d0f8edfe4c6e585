package slot

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/linux/devicemapper"
	"github.com/seinit/seinit/internal/pid1/mounts"
)

// The kernel could restart by itself when it reads an altered block, but nothing would tell the
// next boot why, and the loader would start the same slot for ever. So the kernel only fails the
// read, and init, which can still write the slots' state, decides whether a reboot would help.

// damagePeriod is the time between two questions to the kernel.
const damagePeriod = 3 * time.Second

// metDamage reports whether the kernel has read an altered block in this boot.
func metDamage() bool {
	views, _ := filepath.Glob(mounts.MapperDir + "*" + mounts.VeritySuffix)
	for _, view := range views {
		if status, _ := devicemapper.Status(filepath.Base(view)); len(status) > 0 && status[0] == 'C' {
			return true
		}
	}
	return false
}

// CheckFallback returns an error if the loader, for want of the confirmed slot's kernel, has started a debug image in place of a release.
func (r *Running) CheckFallback(debug func() bool) (refusal error) {
	if r.onTrial {
		return nil
	}
	_ = r.withState(func(state slots.State) error { // it has logged its error
		if state.Confirmed() == r.name || !debug() {
			return nil
		}
		if confirmed, _ := avb.ReadFile(r.idleDir+avb.Partition, nil); isLocked(confirmed, r.idleDir) {
			refusal = fmt.Errorf("slot %s cannot be started, and slot %s is a debug image, which must not take the place of a release", r.name.Other(), r.name)
		}
		return nil
	})
	return refusal
}

// isLocked reports whether a slot may hold a release image, as one whose vbmeta is gone may. A worn block must not unlock a device.
func isLocked(v *avb.VBMeta, dir string) bool {
	if v == nil {
		return true
	}
	has, err := traits.Of(v, func(name string) string { return dir + name })
	return err != nil || has.Has(traits.Release)
}

// CheckProgram reads the program of init's next stage, which could leave no word if it met a
// bad block in itself. It returns an error if the next boot will start the other slot.
func (r *Running) CheckProgram(program string) error {
	if r.name == "" {
		return nil
	}
	file, err := os.Open(program)
	if err == nil {
		_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{file}, make([]byte, 256<<10))
		_ = file.Close()
	}
	if err != nil {
		if damage, left := r.leaveIfDamaged(); left {
			return damage
		}
	}
	return nil
}

func (r *Running) watchForDamage() {
	for !metDamage() {
		time.Sleep(damagePeriod)
	}
	if damage, left := r.leaveIfDamaged(); left {
		r.judge.Reboot(damage.Error())
	} else if damage != nil {
		r.set(slots.DamageProperty, damage.Error())
	}
}

// Failed says that a fatal error or a critical service is ending the boot. The cause may be a
// block that cannot be read at all, which the kernel does not count as damage.
func (r *Running) Failed(cause string) {
	if _, left := r.leaveIfDamaged(); !left {
		r.lose(cause)
	}
}

// leaveIfDamaged reads all of the running slot. If it is damaged, and the other slot is fit to
// take its place, the next boot will start that one.
func (r *Running) leaveIfDamaged() (damage error, left bool) { //nolint:staticcheck // the damage is a result, and no failure of this call
	_ = r.withState(func(state slots.State) error { // it has logged its error
		var own *avb.VBMeta
		if own, damage = examine(r.runningDir); damage == nil || errors.Is(damage, os.ErrNotExist) {
			damage = nil // without its nodes, nothing is known of the slot
			return nil
		}
		r.log.Errorf("slot %s is damaged: %v", r.name, damage)
		if !r.onTrial {
			if err := r.mayFallBack(state, own); err != nil {
				r.log.Errorf("staying in slot %s, until an update replaces it: slot %s %v", r.name, r.name.Other(), err)
				return nil
			}
			if err := state.Confirm(r.name.Other()); err != nil {
				return err
			}
		}
		r.log.Errorf("the next boot starts slot %s", r.name.Other())
		left, r.over = true, true
		return state.Leave(slots.Note{Slot: r.name, Stage: slots.Failed, Text: damage.Error()})
	})
	return damage, left
}

// examine returns a slot's vbmeta, if that much is sound, and what is wrong with the slot.
// It takes the vbmeta's own word for the key, since the boot of a slot checks that.
func examine(dir string) (*avb.VBMeta, error) {
	v, err := avb.ReadFile(dir+avb.Partition, nil)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", avb.Partition, err)
	}
	return v, v.VerifyFiles(func(name string) string { return dir + name })
}

// mayFallBack says why the idle slot cannot take the place of the running one, whose vbmeta is own or unknown.
func (r *Running) mayFallBack(state slots.State, own *avb.VBMeta) error {
	switch {
	case state.Confirmed() != r.name:
		return errors.New("could not be started")
	case !state.Proven(r.name.Other()):
		return errors.New("has never been confirmed")
	}
	other, err := examine(r.idleDir)
	if err != nil {
		return fmt.Errorf("is damaged too: %w", err)
	}
	theirs, err := traits.Of(other, func(name string) string { return r.idleDir + name })
	if err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	if isLocked(own, r.runningDir) && !theirs.Has(traits.Release) {
		return errors.New("is a debug image")
	}
	return nil
}
