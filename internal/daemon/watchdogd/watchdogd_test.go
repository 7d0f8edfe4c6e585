package watchdogd

import (
	"testing"
	"time"
)

func TestFeedsComeWithinTheDriversTimeout(t *testing.T) {
	for timeout, want := range map[int]time.Duration{
		30: 10 * time.Second, 60: 10 * time.Second, 25: 5 * time.Second, 16: 8 * time.Second, 1: time.Second / 2,
	} {
		if got := fit(10, 20, timeout); got != want {
			t.Errorf("timeout %d: got %v, want %v", timeout, got, want)
		}
	}
}
