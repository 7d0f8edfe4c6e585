// Package slots reads and writes the state that a system with two slots shares with
// its boot loader. docs/updates.md describes it.
//
// A power cut may leave any sector that is being written with anything in it. So the
// loader trusts only whole magic words, and no write can harm what it would fall back on.
package slots

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"
	"strings"
)

// A Slot is one of the two copies of the system.
type Slot string

// The slots. Their partitions' names end in "_a" and "_b".
const (
	A Slot = "a"
	B Slot = "b"
)

// Parse takes the value of androidboot.slot_suffix. It returns "" for what names no slot.
func Parse(suffix string) Slot { return map[string]Slot{"_a": A, "_b": B}[suffix] }

// Other returns the slot that s is not.
func (s Slot) Other() Slot { return map[Slot]Slot{A: B, B: A}[s] }

// Of returns the name of a partition's copy in s.
func (s Slot) Of(partition string) string { return partition + "_" + string(s) }

const (
	// Partition holds the state.
	Partition = "bootstate"
	// TrialParam, after "androidboot.", is 1 in a boot on trial and 0 in any other of a system with two slots.
	TrialParam = "slot_trial"
	// ConfirmProperty asks init to end the trial, and WaitingProperty says what the trial needs next.
	ConfirmProperty, WaitingProperty = "ota.confirm", "ota.waiting"
	// InstalledProperty asks init to note that the idle slot is written. Its value names the traits that the update drops.
	InstalledProperty = "ota.installed"
	// DamageProperty says what is wrong with the running slot, if it has had to stay in use.
	DamageProperty = "ota.damage"

	// The first stage makes these nodes, so that the policy can tell the slots apart by their part in this boot.
	StateNode, RunningDir, IdleDir = "/dev/block/slots/state", "/dev/block/slots/running/", "/dev/block/slots/idle/"
)

// The sectors of the partition lie far apart, since a card rewrites more than it is asked to.
const (
	SectorSize = 512

	FirstCopy     = 0x000
	SecondCopy    = 0x200
	Ticket        = 0x400
	noteSector    = 0x600
	historySector = 0x700
)

// Word is how a copy or the ticket begins if it names s. The 1 is the version of the format.
func (s Slot) Word() uint32 { return binary.LittleEndian.Uint32([]byte("SL1" + s)) }

// Storage is the partition.
type Storage interface {
	io.ReaderAt
	io.WriterAt
	Sync() error
}

// State is the state in a partition. Each change is durable when it returns.
type State struct{ Storage }

func (s State) read(sector int64) []byte {
	data := make([]byte, SectorSize)
	_, _ = s.ReadAt(data, sector*SectorSize) // as for the loader, what cannot be read says nothing
	return data
}

func (s State) write(sector int64, data []byte) error {
	data = append(data, make([]byte, SectorSize-len(data))...)
	// Each write wears the card, and is a moment at which a power cut can do harm.
	old := make([]byte, SectorSize)
	if _, err := s.ReadAt(old, sector*SectorSize); err != nil || !bytes.Equal(old, data) {
		if _, err := s.WriteAt(data, sector*SectorSize); err != nil {
			return err
		}
	}
	return s.Sync()
}

func (s State) slotIn(sector int64) Slot {
	return map[uint32]Slot{A.Word(): A, B.Word(): B}[binary.LittleEndian.Uint32(s.read(sector))]
}

// Confirmed returns the slot that the loader starts when there is no ticket.
func (s State) Confirmed() Slot {
	for _, sector := range []int64{FirstCopy, SecondCopy} {
		if slot := s.slotIn(sector); slot != "" {
			return slot
		}
	}
	return A
}

// Confirm makes that slot, in both copies. The one that the loader goes by is written last.
func (s State) Confirm(slot Slot) error {
	order := []int64{SecondCopy, FirstCopy}
	if s.slotIn(FirstCopy) == "" {
		order = []int64{FirstCopy, SecondCopy}
	}
	for _, sector := range order {
		if s.slotIn(sector) == slot {
			continue
		}
		if err := s.write(sector, binary.LittleEndian.AppendUint32(nil, slot.Word())); err != nil {
			return err
		}
	}
	return nil
}

// Offered returns the slot that the next boot will try, or "". The loader erases the ticket before it does.
func (s State) Offered() Slot { return s.slotIn(Ticket) }

// Offer writes the ticket.
func (s State) Offer(slot Slot) error {
	return s.write(Ticket, binary.LittleEndian.AppendUint32(nil, slot.Word()))
}

// Withdraw erases the ticket.
func (s State) Withdraw() error { return s.write(Ticket, nil) }

// A Stage is how far an update has come.
type Stage string

// The stages. An update that has been confirmed stays Tried.
const (
	Writing Stage = "writing"
	Written Stage = "written"
	Tried   Stage = "tried"
	Failed  Stage = "failed"
)

// A Note says what became of the latest update. The loader does not read it.
type Note struct {
	Slot  Slot
	Stage Stage
	// Text is the baseline for the trial, what the trial waits for, or why it failed.
	Text string
}

const noteFormat = "seinit-slot-note 1"

// Note returns the zero Note if there is none, or it is damaged.
func (s State) Note() Note {
	lines := s.readText(noteSector, noteFormat)
	if lines == nil {
		return Note{}
	}
	return Note{Slot(lines[0]), Stage(lines[1]), strings.ToValidUTF8(lines[2], "")}
}

// Proven reports whether the idle slot was flashed or once confirmed, and has not been written to or given up since.
// An install leaves a note on its slot before all else, so it is enough that there is none, or one on the other slot.
func (s State) Proven(idle Slot) bool {
	data := make([]byte, SectorSize)
	_, err := s.ReadAt(data, noteSector*SectorSize)
	return err == nil && bytes.Equal(data, make([]byte, SectorSize)) || s.Note().Slot == idle.Other()
}

// Leave replaces the note. A long text is cut.
func (s State) Leave(n Note) error {
	return s.writeText(noteSector, noteFormat, string(n.Slot), string(n.Stage), n.Text)
}

// A sector of text is a CRC-32, a line that names the format, and three more.
func (s State) writeText(sector int64, lines ...string) error {
	data := make([]byte, SectorSize)
	copy(data[4:], strings.Join(lines, "\n"))
	binary.LittleEndian.PutUint32(data, crc32.ChecksumIEEE(data[4:]))
	return s.write(sector, data)
}

// readText returns those three, or nil.
func (s State) readText(sector int64, format string) []string {
	data := s.read(sector)
	lines := strings.SplitN(strings.TrimRight(string(data[4:]), "\x00"), "\n", 4)
	if binary.LittleEndian.Uint32(data) != crc32.ChecksumIEEE(data[4:]) || len(lines) != 4 || lines[0] != format {
		return nil
	}
	return lines[1:]
}
