// Package benchmeter is the guest's part of `seinit bench`. It looks at init from
// outside, as root in the domain of Android's shell, and so treats every init alike.
package benchmeter

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// Program is the name under which an image is lent this program.
const Program = "benchprobe"

// The probe prints a line of Prefix, a Measure and its value for each result,
// and last a line of Prefix and either Done, or Failed and the reason.
const (
	Prefix = "bench: "
	Done   = "done"
	Failed = "failed"
)

// A Measure names a result. Times are in milliseconds and sizes in KiB.
type Measure string

// What the probe measures on a running system.
const (
	InitMemory    Measure = "init-memory"
	UeventdMemory Measure = "ueventd-memory"
	VendorMemory  Measure = "vendor-init-memory"
	InitIdle      Measure = "init-idle" // processor time, with vendor_init's
	UeventdIdle   Measure = "ueventd-idle"
	SetsByOne     Measure = "sets-by-one" // per second
	SetsByEight   Measure = "sets-by-eight"
	StalledSet    Measure = "stalled-set"
	StartServices Measure = "start-services"
	Properties    Measure = "properties" // the number that the shell can read
)

// Anonymous is the part of a measure of memory that is heap and stacks.
func (m Measure) Anonymous() Measure { return m + "-anonymous" }

// Worked is a measure of memory after the sets and the starts, where the plain one is at rest.
func (m Measure) Worked() Measure { return m + "-worked" }

// What it measures when it runs in the place of init.
const (
	PolicyLoad Measure = "policy-load"
	Uevents    Measure = "uevents"
)

type results struct{ io.Writer }

func (r results) put(m Measure, value float64) { fmt.Fprintf(r, "%s%s %g\n", Prefix, m, value) }

func (r results) putTime(m Measure, d time.Duration) { r.put(m, d.Seconds()*1000) }

// Run takes the measurements. Its argument is how long to watch the idle system.
func Run(out io.Writer, args []string) error {
	var err error
	if os.Getpid() == 1 {
		err = measureFloor(results{out})
	} else {
		err = measureInit(results{out}, args)
	}
	if err != nil {
		fmt.Fprintf(out, "%s%s %q\n", Prefix, Failed, err)
	} else {
		fmt.Fprintln(out, Prefix+Done)
	}
	for os.Getpid() == 1 {
		time.Sleep(time.Hour) // the kernel would panic at an exit
	}
	return err
}

func measureInit(r results, args []string) error {
	if len(args) != 1 {
		return errors.New("want one argument, the time to watch the idle system")
	}
	idle, err := time.ParseDuration(args[0])
	if err != nil {
		return err
	}
	if err := measureRest(r, idle); err != nil {
		return err
	}
	if err := measureProperties(r); err != nil {
		return err
	}
	return measureServices(r)
}
