// Package slot is init's part in a system with two slots: it confirms a slot that has passed
// its trial, and leaves one that has been damaged. docs/updates.md describes both.
package slot

import (
	"errors"
	"os"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/firststage"
	"github.com/seinit/seinit/internal/pid1/health"
)

// Running is the slot that the loader has started. In a system without slots its methods do nothing.
type Running struct {
	log  *klog.Logger
	name slots.Slot // "" without slots

	stateNode, runningDir, idleDir string

	mu sync.Mutex
	// onTrial says that the loader has erased this slot's ticket, and nothing has confirmed it since.
	// Whatever ends the boot then brings the other slot back.
	onTrial  bool
	endTrial func()
	over     bool // the boot is ending, and the state says why
	judge    *health.Judge
	set      func(name, value string)
}

// New touches nothing yet.
func New(log *klog.Logger, params bootparams.Params) *Running {
	r := &Running{log: log, onTrial: params.Get(slots.TrialParam) == "1", stateNode: slots.StateNode, runningDir: slots.RunningDir, idleDir: slots.IdleDir}
	if params.Get(slots.TrialParam) != "" {
		r.name = slots.Parse(params.Get("slot_suffix"))
	}
	return r
}

// withState runs use on the slots' state, one caller at a time.
func (r *Running) withState(use func(slots.State) error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.name == "" || r.over {
		return nil
	}
	file, err := os.OpenFile(r.stateNode, os.O_RDWR, 0)
	if err == nil {
		err = errors.Join(use(slots.State{Storage: file}), file.Close())
	}
	if err != nil {
		r.log.Errorf("cannot record the state of the slot: %v", err)
	}
	return err
}

// duringTrial is withState for as long as the trial lasts.
func (r *Running) duringTrial(change func(slots.State) error) error {
	return r.withState(func(state slots.State) error {
		if !r.onTrial {
			return nil
		}
		return change(state)
	})
}

// Watch begins the trial, if this boot is one, and watches the partitions for damage.
func (r *Running) Watch(judge *health.Judge, set func(name, value string)) {
	if r.name == "" {
		return
	}
	r.mu.Lock()
	r.judge, r.set = judge, set
	onTrial := r.onTrial
	r.mu.Unlock()
	r.log.Go("watching for damage", r.watchForDamage)
	if !onTrial {
		return
	}
	var baseline string
	_ = r.withState(func(state slots.State) error { // it has logged its error
		if note := state.Note(); note.Slot == r.name && note.Stage == slots.Written {
			baseline = note.Text
		}
		return nil
	})
	end := judge.Begin(health.Trial{
		Name: "the new slot", Baseline: baseline, Passed: func() { _ = r.Confirm() }, Lost: r.lose,
		Waiting: func(what string) {
			_ = r.duringTrial(func(state slots.State) error {
				set(slots.WaitingProperty, what)
				// The note is the same each time, and so is written once.
				return state.Leave(slots.Note{Slot: r.name, Stage: slots.Tried, Text: "the system to prove healthy"})
			})
		},
	})
	r.mu.Lock()
	r.endTrial = end
	r.mu.Unlock()
	if err := firststage.EndGuard(); err != nil {
		r.log.Errorf("cannot stop the trial's watchdog: %v", err)
	}
}

// Confirm keeps the slot that is on trial.
func (r *Running) Confirm() error {
	return r.duringTrial(func(state slots.State) error {
		if err := state.Confirm(r.name); err != nil {
			return err
		}
		if r.onTrial = false; r.endTrial != nil {
			r.endTrial()
		}
		r.set(slots.WaitingProperty, "")
		r.log.Infof("slot %s is confirmed", r.name)
		return nil
	})
}

// lose leaves the cause for `ota status` to show after the rollback.
func (r *Running) lose(cause string) {
	_ = r.duringTrial(func(state slots.State) error {
		r.over = true
		return state.Leave(slots.Note{Slot: r.name, Stage: slots.Failed, Text: cause})
	})
}

// Installed notes that the idle slot has been written, with the baseline for its trial.
// dropped lists, with spaces between, the traits that the update is meant to do without.
func (r *Running) Installed(dropped string) error {
	r.mu.Lock()
	judge := r.judge
	r.mu.Unlock()
	if judge == nil {
		return errors.New("no slot is running yet")
	}
	var functions []health.Function
	for trait := range strings.FieldsSeq(dropped) {
		functions = append(functions, map[traits.Trait][]health.Function{
			traits.ADB: {health.ADB, health.ADBPort}, traits.ADBOverTCP: {health.ADBPort}, traits.Network: {health.Gateway, health.IPv4, health.IPv6},
		}[traits.Trait(trait)]...)
	}
	baseline := judge.Baseline(functions...)
	return r.withState(func(state slots.State) error {
		return state.Leave(slots.Note{Slot: r.name.Other(), Stage: slots.Written, Text: baseline})
	})
}
