package slots

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

// A card loses its power in a write, and leaves noise in that sector.
type card struct {
	data   [1 << 20]byte
	writes int // that will succeed
}

func (c *card) ReadAt(p []byte, at int64) (int, error) { return copy(p, c.data[at:]), nil }
func (c *card) Sync() error                            { return nil }

func (c *card) WriteAt(p []byte, at int64) (int, error) {
	if c.writes--; c.writes < 0 {
		copy(c.data[at:], bytes.Repeat([]byte{0xa5}, len(p)))
		return 0, errors.New("power cut")
	}
	return copy(c.data[at:], p), nil
}

// Whatever earlier cuts have left, a cut in Confirm leaves the old slot or the new, and never falls back to a third answer.
func TestTornWrites(t *testing.T) {
	for history := range 6 * 6 * 6 * 6 {
		c := &card{writes: 2}
		s := State{c}
		if err := s.Confirm(B); err != nil {
			t.Fatal(err)
		}
		for step := history; step > 0; step /= 6 {
			before, slot := s.Confirmed(), []Slot{A, B}[step%2]
			c.writes = step % 6 / 2
			if err := s.Confirm(slot); s.Confirmed() != slot && (err == nil || s.Confirmed() != before) {
				t.Fatalf("history %d: from %s to %s gives %s, %v", history, before, slot, s.Confirmed(), err)
			}
		}
	}
}

func TestTicketAndNote(t *testing.T) {
	c := &card{writes: 2}
	s := State{c}
	long := Note{B, Failed, "two\nlines" + strings.Repeat("é", 400)}
	if err := errors.Join(s.Offer(B), s.Leave(long)); err != nil || s.Offered() != B || s.Confirmed() != A {
		t.Fatal(err, s.Offered(), s.Confirmed())
	}
	if n := s.Note(); n.Slot != B || n.Stage != Failed || len(n.Text) < 400 || !strings.HasPrefix(long.Text, n.Text) {
		t.Errorf("got %+v", n)
	}
	// This is the stored format, which the loaders in the field read.
	if got := string(c.data[0x80000:][:5]); got != "SL1b\x00" {
		t.Errorf("the ticket is %q", got)
	}
	// The card takes no further write, and these need none.
	if err := errors.Join(s.Offer(B), s.Leave(long)); err != nil {
		t.Errorf("what the card has was written again: %v", err)
	}
	if _, _ = s.Offer(A), s.Leave(Note{A, Tried, ""}); s.Offered() != "" || s.Note() != (Note{}) {
		t.Errorf("torn writes leave %q and %+v", s.Offered(), s.Note())
	}
}
