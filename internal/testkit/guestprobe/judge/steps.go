package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/property"
)

var properties property.Client

// step carries out one line. One that only acts answers "".
func (s *scenario) step(verb, text string, args []string) (string, error) {
	// What is left out is "". A wait that some release never ends has its own, short limit as the last word.
	limit := usualWait
	if n := len(args) - 1; n > 0 && strings.HasPrefix(args[n], "limit=") {
		limit, args = duration(args[n][len("limit="):]), args[:n]
	}
	given := len(args)
	args = append(args, "", "", "")
	switch verb {
	case "fire":
		return "", s.fire(args[0], s.mode != "ending")
	case "sleep":
		time.Sleep(duration(args[0]))
		return "", nil
	case "do", "sh":
		out, err := exec.Command("/system/bin/sh", "-c", text).CombinedOutput()
		if _, ran := errors.AsType[*exec.ExitError](err); !ran && (err != nil || verb == "do") {
			return "", err
		}
		return strconv.Quote(strings.TrimSuffix(string(out), "\n")), nil
	case "get":
		value, err := properties.Get(args[0])
		return strconv.Quote(value), err
	case "has":
		value, err := properties.Get(args[0])
		return strconv.FormatBool(value != ""), err
	case "set":
		return strconv.FormatBool(properties.Set(args[0], args[1]) == nil), nil
	case "until":
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		defer cancel()
		if properties.Wait(ctx, args[0], args[1]) == nil {
			return "reached", nil
		}
		value, err := properties.Get(args[0])
		return "still " + strconv.Quote(value), err
	case "log":
		return s.readNotes(number(args[0]), limit), nil
	case "gap":
		return s.gap(number(args[0]), number(args[1]), duration(args[2]))
	case "cat":
		return cat(args[0]), nil
	case "stat":
		return stat(args[0]), nil
	case "mount":
		return mount(args[0]), nil
	case "super":
		return superblock(args[0], args[1:given])
	case "proc":
		return describe(await(args[0], true, limit), args[1:given])
	case "count":
		return strconv.Itoa(len(find(args[0]))), nil
	case "gone":
		return strconv.FormatBool(await(args[0], false, limit) == nil), nil
	case "kill":
		for _, pid := range await(args[0], true, limit) {
			return "", unix.Kill(pid, unix.Signal(cmp.Or(number(args[1]), int(unix.SIGKILL))))
		}
		return "no process", nil
	case "continue":
		return continueStopped(args[0], limit), nil
	case "timezone":
		var zone [2]int32
		_, _, _ = unix.Syscall(unix.SYS_GETTIMEOFDAY, 0, uintptr(unsafe.Pointer(&zone)), 0)
		return strconv.Itoa(int(zone[0])), nil
	case "keys":
		return "", pressKeys(args[:given])
	case "ending": // the host answers
		return "", nil
	}
	return "", fmt.Errorf("there is no step %q", verb)
}

func number(word string) int {
	n, _ := strconv.Atoi(word)
	return n
}

func duration(word string) time.Duration {
	d, _ := time.ParseDuration(word)
	return d
}

var firing, beginning sync.Mutex

// fire has init run an event. Scenarios that have yet to begin wait in a line of
// their own, so that one whose clock is running is never behind all of them.
func (s *scenario) fire(event string, wait bool) error {
	if !s.begun {
		s.begun = true
		beginning.Lock()
		defer beginning.Unlock()
	}
	firing.Lock()
	defer firing.Unlock()
	if err := properties.Set("judge.fire", event); err != nil || !wait {
		return err
	}
	return awaitQueue()
}

func awaitQueue() error {
	_ = done.SetReadDeadline(time.Now().Add(3 * usualWait))
	_, err := done.Read(make([]byte, 1))
	return err
}

type note struct {
	text string
	when time.Time
}

// readNotes returns all notes so far, once there are at least want. Each starts with a tilde.
func (s *scenario) readNotes(want int, limit time.Duration) string {
	buf := make([]byte, 4096)
	for end := time.Now().Add(limit); ; {
		if n, _ := unix.Read(s.log, buf); n > 0 {
			for text := range strings.SplitSeq(strings.TrimPrefix(string(buf[:n]), "~"), "~") {
				s.notes = append(s.notes, note{text, time.Now()})
			}
			continue
		}
		if len(s.notes) >= want || time.Now().After(end) {
			break
		}
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.log), Events: unix.POLLIN}}, int(max(time.Until(end).Milliseconds(), 0))+1)
	}
	texts := make([]string, len(s.notes))
	for i, n := range s.notes {
		texts[i] = n.text
	}
	return strconv.Quote(strings.Join(texts, " "))
}

// gap compares the time between two notes, counted from 1, with a duration. A
// note is timed when it is read, so a step must have been waiting for both.
func (s *scenario) gap(first, second int, d time.Duration) (string, error) {
	switch {
	case first < 1 || second < first || second > len(s.notes):
		return "", errors.New("too few notes")
	case s.notes[second-1].when.Sub(s.notes[first-1].when) < d:
		return "shorter", nil
	}
	return "longer", nil
}
