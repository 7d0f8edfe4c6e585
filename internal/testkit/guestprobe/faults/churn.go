//go:build arm64 || arm

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// usage is what init holds.
type usage struct{ descriptors, threads, heapKiB int }

// churn makes n orphans and n restarts, in five stages. What init holds after the
// first, by when its heap and threads have settled, is the measure for the others.
func churn(n int) error {
	const stages, batch = 5, 100
	// Go's runtime keeps each thread that a busy moment took, and its heap is at
	// its peak just before a collection, which a sample may miss.
	const spareThreads, swingKiB = 2, 1024
	var first usage
	for stage := 1; stage <= stages; stage++ {
		var now usage
		for left := n / stages; left > 0; left -= batch {
			if err := errors.Join(orphans(min(left, batch)), restarts(min(left, batch))); err != nil {
				return err
			}
			peak := now.heapKiB
			var err error
			if now, err = atRest(); err != nil {
				return err
			}
			now.heapKiB = max(now.heapKiB, peak)
		}
		fmt.Printf("after %d: %+v\n", n/stages*stage, now)
		if stage == 1 {
			first = now
		}
		if now.descriptors > first.descriptors || now.threads > first.threads+spareThreads || now.heapKiB > first.heapKiB+swingKiB {
			return errors.New("init has grown")
		}
	}
	return nil
}

// restarts has a service restarted n times: half after it ended by itself, and
// half by request.
func restarts(n int) error {
	lives := func() int64 {
		if info, err := os.Stat("/tmp/mayfly"); err == nil {
			return info.Size()
		}
		return 0
	}
	goal := lives() + int64(n/2) + 1
	if err := props.Set("ctl.start", "mayfly"); err != nil {
		return err
	}
	until(func() bool { return lives() >= goal })
	err := errors.Join(props.Set("ctl.stop", "mayfly"), await("init.svc.mayfly", "stopped"))
	for i := 0; i < n-n/2 && err == nil; i++ {
		err = errors.Join(props.Set("ctl.stop", "sleeper"), await("init.svc.sleeper", "stopped"),
			props.Set("ctl.start", "sleeper"), await("init.svc.sleeper", "running"))
	}
	return err
}

// atRest waits until no zombie is left, and returns the least of a few samples.
func atRest() (usage, error) {
	until(func() bool {
		stats, _ := filepath.Glob("/proc/[0-9]*/stat")
		for _, file := range stats {
			if stat, _ := os.ReadFile(file); strings.Contains(string(stat), ") Z ") {
				return false
			}
		}
		return true
	})
	var least usage
	for i := range 3 {
		fds, err := os.ReadDir("/proc/1/fd")
		if err != nil {
			return least, err
		}
		status, err := os.ReadFile("/proc/1/status")
		if err != nil {
			return least, err
		}
		field := func(name string) int {
			n, _ := strconv.Atoi(string(regexp.MustCompile(name + `:\s+(\d+)`).FindSubmatch(status)[1]))
			return n
		}
		now := usage{len(fds), field("Threads"), field("RssAnon")}
		if i == 0 {
			least = now
		}
		least = usage{min(least.descriptors, now.descriptors), min(least.threads, now.threads), min(least.heapKiB, now.heapKiB)}
		time.Sleep(pollPeriod)
	}
	return least, nil
}

const pollPeriod = 50 * time.Millisecond

// until polls for what gives no event. The script's deadline ends it.
func until(holds func() bool) {
	for !holds() {
		time.Sleep(pollPeriod)
	}
}
