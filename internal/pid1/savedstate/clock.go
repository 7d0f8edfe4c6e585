package savedstate

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/seinit/seinit/internal/linux/clock"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/timeline"
)

const clockHeader = "seinit-clock 1\n"

// A machineClock is the system's, or a test's.
type machineClock interface {
	now() (date time.Time, uptime time.Duration)
	step(by time.Duration) error
}

type systemClock struct{}

func (systemClock) now() (time.Time, time.Duration) { return time.Now().Round(0), timeline.Now() }
func (systemClock) step(by time.Duration) error     { return clock.Step(by) }

// A savedClock stands in for a hardware clock. It never overrules one that shows a
// possible date, since the saved time may itself come from a clock or a server that was wrong.
type savedClock struct {
	log   *klog.Logger
	file  string
	floor time.Time
	sys   machineClock

	// guessedBoot is the date of the boot by the clock as we last left it. If
	// the clock now gives another, a driver or a program has set it since.
	guessedBoot time.Time
	restored    bool
}

func (c *savedClock) restore() {
	if c.restored {
		return
	}
	// This is looked at each time, since a driver that has just been loaded may have set the clock.
	c.advance(c.floor, "the image's date")
	text, err := read(c.file, clockHeader)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	c.restored = true
	var saved time.Time
	if err == nil {
		saved, err = clock.Parse(text)
	}
	switch now, uptime := c.sys.now(); {
	case err != nil:
		c.log.Warnf("ignoring %s: %v", c.file, err)
	case now.Add(-uptime).Sub(c.guessedBoot).Abs() < time.Second:
		c.advance(saved, "when the system last ran")
	case saved.Sub(now) > time.Minute:
		c.log.Warnf("keeping the hardware's time, though the system last ran at %s", saved.UTC().Format(time.RFC3339))
	}
}

func (c *savedClock) advance(to time.Time, why string) {
	now, uptime := c.sys.now()
	if !now.Before(to) {
		return
	}
	if err := c.sys.step(to.Sub(now) + time.Microsecond); err != nil {
		c.log.Errorf("cannot set the clock: %v", err)
		return
	}
	c.guessedBoot = to.Add(-uptime)
	c.log.Infof("moved the clock forward to %s, %s", to.UTC().Format(time.RFC3339), why)
}

// save rounds up, so that the next boot starts after every time that this one has seen.
func (c *savedClock) save() error {
	now, _ := c.sys.now()
	err := write(c.file, 0o644, clockHeader, fmt.Sprintln(now.Unix()+1))
	c.restored = c.restored || err == nil
	return err
}
