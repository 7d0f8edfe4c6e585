package boot

import (
	"errors"
	"os"
	"sync"

	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/pid1/firststage"
	"github.com/seinit/seinit/internal/pid1/health"
)

// A slotTrial is the boot of a slot that has not been confirmed. The loader has erased its
// ticket, so whatever ends the boot brings the other slot back, unless the trial has passed.
type slotTrial struct {
	mu   sync.Mutex
	end  func() // nil unless the judge watches
	over bool
}

// changeSlots changes the slots' state, if this boot is on a trial that is not over.
func (s *system) changeSlots(change func(slots.State, slots.Slot) error) {
	s.slot.mu.Lock()
	defer s.slot.mu.Unlock()
	if s.slot.over || s.params.Get(slots.TrialParam) != "1" {
		return
	}
	file, err := os.OpenFile(slots.StateNode, os.O_RDWR, 0)
	if err == nil {
		err = errors.Join(change(slots.State{Storage: file}, slots.Parse(s.params.Get("slot_suffix"))), file.Close())
	}
	s.check("record the state of the slot", err)
}

// watchSlot takes over from the first stage's watchdog.
func (s *system) watchSlot() {
	if s.params.Get(slots.TrialParam) != "1" {
		return
	}
	s.slot.end = s.judge.Begin(health.Trial{
		Name: "the new slot", Passed: s.confirmSlot, Lost: s.loseSlot,
		Waiting: func(what string) {
			s.changeSlots(func(state slots.State, slot slots.Slot) error {
				s.set(slots.WaitingProperty, fitted(what))
				return state.Leave(slots.Note{Slot: slot, Stage: slots.Tried, Text: what})
			})
		},
	})
	s.check("stop the trial's watchdog", firststage.EndGuard())
}

func (s *system) confirmSlot() {
	s.changeSlots(func(state slots.State, slot slots.Slot) error {
		if err := state.Confirm(slot); err != nil {
			return err
		}
		s.slot.over = true
		s.slot.end()
		s.set(slots.WaitingProperty, "")
		s.log.Infof("slot %s is confirmed", slot)
		return nil
	})
}

// loseSlot leaves the cause for `ota status` to show after the rollback.
func (s *system) loseSlot(cause string) {
	s.changeSlots(func(state slots.State, slot slots.Slot) error {
		s.slot.over = true
		return state.Leave(slots.Note{Slot: slot, Stage: slots.Failed, Text: cause})
	})
}
