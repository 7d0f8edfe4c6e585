package policyupdate

import (
	"errors"
	"fmt"

	"github.com/seinit/seinit/internal/pid1/health"
)

// failureLimit is how many boots in a row may end in a critical failure before a confirmed update is given up.
const failureLimit = 3

// nextBoot is what an update waits for if no boot has begun under it.
const nextBoot = "the next boot"

// watch has the judge watch the update in force.
func (u *Updater) watch(s store) {
	tried := u.inForce
	before, _ := s.Read(string(baseline), maxBaseline) // the judge knows what to do without one
	// whileTried runs f, unless the update has been confirmed or replaced by then.
	whileTried := func(f func()) {
		u.mu.Lock()
		defer u.mu.Unlock()
		if u.inForce == tried && tried.slot != good {
			f()
		}
	}
	u.endTrial = u.Judge.Begin(health.Trial{
		Name: "the policy update", Baseline: string(before),
		Waiting: func(what string) {
			whileTried(func() {
				if u.Judge.Booted() {
					u.leaveNote("the last boot ended while the trial waited for " + what)
				}
				u.set("waiting", what)
			})
		},
		Passed: func() {
			whileTried(func() {
				// Only a boot that began under an update shows that the next one will work.
				if tried.slot == trying {
					u.report(u.confirm())
				} else {
					u.set("waiting", nextBoot)
				}
			})
		},
		Lost: func(cause string) { whileTried(func() { u.leaveNote("the trial ended: " + cause) }) },
	})
}

func (u *Updater) stopWatching() {
	if u.endTrial != nil {
		u.endTrial()
		u.endTrial = nil
	}
	u.set("waiting", "")
}

func (u *Updater) leaveNote(text string) {
	if s, err := openStore(u.Root); err == nil {
		defer s.Close()
		s.writeNote(text)
	}
}

// BootFailed says that a critical failure is ending this boot. It counts against a confirmed update.
func (u *Updater) BootFailed(cause string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.inForce == nil || u.inForce.slot != good {
		return
	}
	n := min(u.failures+1, failureLimit)
	s, err := openStore(u.Root)
	if err == nil {
		defer s.Close()
		err = s.write(failedBoots(n), nil)
	}
	if err != nil {
		u.Log.Errorf("cannot count this failure against the policy update: %v", err)
		return
	}
	s.writeNote(cause)
	u.Log.Warnf("failed boots in a row under the policy update, version %d: %d of %d", u.inForce.version, n, failureLimit)
}

// reviewGood gives up the good update if too many boots have failed under it, and says so in
// its error. It clears the count, so that a boot that ends in any other way breaks the row.
// A power cut after any step leaves the next boot to take the remaining ones.
func (u *Updater) reviewGood(s store) (lost error) {
	u.failures = s.countFailedBoots()
	if u.failures == failureLimit {
		u.failures = 0
		lost = fmt.Errorf("%d boots in a row failed", failureLimit)
		if cause := s.readNote(); cause != "" {
			lost = fmt.Errorf("%w: %s", lost, cause)
		}
		if s.has(good) {
			if err := s.move(good, failed); err != nil {
				return errors.Join(lost, err)
			}
		}
	}
	s.clearFailedBoots()
	if !s.has(good) && s.has(previous) {
		lost = errors.Join(lost, s.move(previous, good))
	}
	return lost
}
