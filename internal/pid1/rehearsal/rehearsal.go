// Package rehearsal holds what sets apart a boot of a device's files without its
// hardware. A device waits for what may never come, and reboots after a failure
// that ends the boot. A rehearsal says so and carries on.
package rehearsal

import (
	"slices"
	"time"

	"github.com/seinit/seinit/pkg/tree"
)

// Marker is the file that makes a boot a rehearsal.
const Marker = "/system/etc/seinit/rehearsal"

// argument stands for the marker in a process that may not see it.
const argument = "rehearsal"

// Limits is chosen once, when init starts. The zero value is a device's: it has no limit.
type Limits struct {
	// Appear bounds the wait for a file, a device or a property, and Exit the wait for a program.
	Appear, Exit Wait
	// Starts is the number of starts after which a service that crashes is left stopped.
	Starts Count
	// Restarts is how many restarts of a service run its onrestart commands.
	Restarts Count
	// Survive has a failure that calls for a reboot only logged.
	Survive bool
}

// Short keeps what is missing from holding up or crowding out the rest. Android's
// services restart each other in rings, which without their hardware would never end.
var Short = Limits{Appear: Wait(time.Second), Exit: Wait(8 * time.Second), Starts: 5, Restarts: 1, Survive: true}

// Choose returns the limits for the system at root.
func Choose(root tree.Root) Limits {
	if root.Exists(Marker) {
		return Short
	}
	return Limits{}
}

// Arguments returns the words from which a child process gets the same limits with Inherit.
func (l Limits) Arguments() []string {
	if l == Short {
		return []string{argument}
	}
	return nil
}

// Inherit returns the limits of the process that gave args.
func Inherit(args []string) Limits {
	if slices.Contains(args, argument) {
		return Short
	}
	return Limits{}
}

// A Wait is the longest that init waits. Zero is for ever.
type Wait time.Duration

// Shorten returns the part of a wanted wait that init will spend.
func (w Wait) Shorten(wanted time.Duration) time.Duration {
	if w == 0 {
		return wanted
	}
	return min(wanted, time.Duration(w))
}

// Expiry returns a channel that tells when a wait that starts now is over.
func (w Wait) Expiry() <-chan time.Time {
	if w == 0 {
		return nil
	}
	return time.After(time.Duration(w))
}

// A Count is the most times that init does something. Zero is without end.
type Count int

// Allows reports whether there may be an nth time.
func (c Count) Allows(n int) bool { return c == 0 || n <= int(c) }
