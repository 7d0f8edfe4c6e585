package resume

import (
	"testing"
	"time"
)

func TestTheClockEndsAsAFreshBootsWould(t *testing.T) {
	saved := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	now := saved.AddDate(0, 0, 7)
	r := Request{Saved: saved.UnixNano(), Now: now.UnixNano()}
	for name, c := range map[string]struct{ guest, want time.Time }{
		"a hardware clock":           {saved.Add(-time.Second), now},
		"none":                       {saved.AddDate(-1, 0, 0), saved.AddDate(-1, 0, 0)},
		"a date that has now passed": {saved.AddDate(0, 0, 1), now},
		"a date that is still ahead": {now.AddDate(1, 0, 0), now.AddDate(1, 0, 0)},
	} {
		if got := c.guest.Add(r.step(c.guest)); !got.Equal(c.want) {
			t.Errorf("%s: the clock shows %v, want %v", name, got, c.want)
		}
	}
}
