package ota

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/format/slots"
)

// A Status is what the slots hold. docs/updates.md describes its JSON.
type Status struct {
	Running  SlotStatus `json:"running"`
	Idle     SlotStatus `json:"idle"`
	NextBoot struct {
		Slot  slots.Slot `json:"slot"`
		Trial bool       `json:"trial"`
	} `json:"next_boot"`
}

// A SlotStatus has a state, which is one of the keys of phrases, and perhaps the detail that its phrase calls for.
type SlotStatus struct {
	Slot    slots.Slot `json:"slot"`
	Version uint64     `json:"version,omitempty"`
	State   string     `json:"state"`
	Detail  string     `json:"detail,omitempty"`
	Damage  string     `json:"damage,omitempty"`
}

var phrases = map[string]string{
	"confirmed": "confirmed", "trial": "on trial, waiting for ", "fallback": "in use because the loader could not start the confirmed slot",
	"writing": "being written", "partial": "partly written: install the update again", "installed": "installed",
	"not-started": "confirmed, but not started: ", "rolled-back": "rolled back: ", "unusable": "unusable: ", "spare": "spare",
}

func (s SlotStatus) String() string {
	words := []string{"slot " + string(s.Slot)}
	if s.Version > 0 {
		words = append(words, fmt.Sprint("version ", s.Version))
	}
	if words = append(words, phrases[s.State]+s.Detail); s.Damage != "" {
		words = append(words, "damaged: "+s.Damage)
	}
	return printable.Quote(strings.Join(words, ", "))
}

// PrintStatus prints a line for the running slot, one for the idle one and one for the next boot, or else JSON.
func (d *Device) PrintStatus(asJSON bool) error {
	s, err := d.status()
	if err != nil {
		return err
	} else if asJSON {
		return json.NewEncoder(d.Out).Encode(s)
	}
	_, err = fmt.Fprintf(d.Out, "running: %v\nidle: %v\nnext boot: slot %s%s\n", s.Running, s.Idle, s.NextBoot.Slot, map[bool]string{true: ", on trial"}[s.NextBoot.Trial])
	return err
}

func (d *Device) status() (s Status, err error) {
	file, err := d.openState()
	if err != nil {
		return s, err
	}
	defer file.Close()
	own, err := d.ownVBMeta()
	if err != nil {
		return s, err
	}
	s.Running = SlotStatus{Slot: d.Running, Version: own.RollbackIndex, State: "confirmed", Damage: d.Properties.Get(slots.DamageProperty)}
	if d.trying() {
		s.Running.State, s.Running.Detail = "trial", cmp.Or(d.Properties.Get(slots.WaitingProperty), "the boot to complete")
	} else if d.state.Confirmed() != d.Running {
		s.Running.State = "fallback"
	}
	s.Idle = d.idleStatus(file)
	s.NextBoot.Slot, s.NextBoot.Trial = cmp.Or(d.state.Offered(), d.state.Confirmed()), d.state.Offered() != ""
	return s, nil
}

func (d *Device) idleStatus(state *os.File) SlotStatus {
	s, note := SlotStatus{Slot: d.Running.Other()}, d.state.Note()
	if note.Slot != s.Slot {
		note = slots.Note{}
	}
	if note.Stage == slots.Writing {
		if s.State = "partial"; installing(state) {
			s.State = "writing"
		}
		return s
	}
	v, damage := d.idleVBMeta()
	if damage == nil {
		s.Version = v.RollbackIndex
	}
	// A loader leaves no note, and neither does a panic. So look.
	examine := func(otherwise string) string {
		if damage == nil {
			damage = v.VerifyFiles(nodes(d.IdleDir))
		}
		return cmp.Or(damage, errors.New(otherwise)).Error()
	}
	confirmed := d.state.Confirmed() == s.Slot
	switch {
	case d.state.Offered() == s.Slot:
		s.State = "installed"
	case confirmed && d.trying():
		s.State = "confirmed"
	case confirmed:
		s.State, s.Detail = "not-started", examine("the loader's output says why")
	case note.Stage == slots.Failed:
		s.State, s.Detail = "rolled-back", note.Text
	case note.Stage == slots.Written:
		s.State, s.Detail = "rolled-back", examine("it never reached init: a panic, a hang or a power cut")
	case note.Stage == slots.Tried:
		s.State, s.Detail = "rolled-back", examine("a panic, a hang or a power cut ended the trial while it waited for "+note.Text)
	case damage != nil:
		s.State, s.Detail = "unusable", damage.Error()
	default:
		s.State = "spare"
	}
	return s
}
