// Package clock moves the system's clock.
package clock

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/tree"
)

// FloorFile holds the image's date in seconds since 1970. The clock is never set before it.
const FloorFile = "/system/etc/clock_floor"

// Floor reads FloorFile.
func Floor(root tree.Root) (time.Time, error) {
	text, err := root.ReadText(FloorFile)
	if err != nil {
		return time.Time{}, err
	}
	t, err := Parse(text)
	if err != nil {
		return t, fmt.Errorf("%s: %w", FloorFile, err)
	}
	return t, nil
}

// Parse reads a number of seconds since 1970.
func Parse(text string) (time.Time, error) {
	seconds, err := strconv.ParseUint(strings.TrimSpace(text), 10, 33)
	if err != nil {
		return time.Time{}, errors.New("want a number of seconds since 1970")
	}
	return time.Unix(int64(seconds), 0), nil
}

// set fills a field whose width differs between processors.
func set[T int32 | int64](field *T, value time.Duration) { *field = T(value) }

func adjust(t *unix.Timex) error {
	_, err := unix.Adjtimex(t)
	return os.NewSyscallError("adjtimex", err)
}

// Step moves the clock at once. Unlike setting it, this works past 2038 on a 32-bit processor.
func Step(by time.Duration) error {
	const most = (1<<31 - 2) * time.Second
	for by != 0 {
		part := min(max(by, -most), most)
		by -= part
		seconds, rest := part/time.Second, part%time.Second
		if rest < 0 {
			seconds, rest = seconds-1, rest+time.Second
		}
		t := unix.Timex{Modes: unix.ADJ_SETOFFSET}
		set(&t.Time.Sec, seconds)
		set(&t.Time.Usec, rest/time.Microsecond)
		if err := adjust(&t); err != nil {
			return err
		}
	}
	return nil
}

// Slew runs the clock slightly fast or slow until it has moved by a fraction of a second.
func Slew(by time.Duration) error {
	t := unix.Timex{Modes: unix.ADJ_OFFSET_SINGLESHOT}
	set(&t.Offset, by/time.Microsecond)
	return adjust(&t)
}

// Synchronised tells the kernel that the clock is right to within that much.
// For the next hours it then keeps a hardware clock in step.
func Synchronised(within time.Duration) error {
	t := unix.Timex{Modes: unix.ADJ_STATUS | unix.ADJ_MAXERROR}
	set(&t.Maxerror, within/time.Microsecond)
	return adjust(&t)
}

// Steps tells when the clock is set.
type Steps struct{ timer *os.File }

// WatchSteps notes each step from now on.
func WatchSteps() (Steps, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_REALTIME, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err == nil {
		// The timer never runs. Only its cancelling is of use.
		err = unix.TimerfdSettime(fd, unix.TFD_TIMER_ABSTIME|unix.TFD_TIMER_CANCEL_ON_SET, &unix.ItimerSpec{}, nil)
	}
	return Steps{os.NewFile(uintptr(fd), "timerfd")}, os.NewSyscallError("timerfd", err)
}

// Wait returns when there has been a step since the last call, or after limit.
func (s Steps) Wait(limit time.Duration) {
	_ = s.timer.SetReadDeadline(time.Now().Add(limit))
	_, _ = s.timer.Read(make([]byte, 8)) // it ends with ECANCELED, or the deadline's error
}
