//go:build arm64 || arm

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// inDomain returns a process of the domain, or 0.
func inDomain(domain string) int {
	files, _ := filepath.Glob("/proc/[0-9]*/attr/current")
	for _, file := range files {
		if context, _ := os.ReadFile(file); strings.HasPrefix(string(context), "u:r:"+domain+":") {
			pid, _ := strconv.Atoi(strings.Split(file, "/")[2])
			return pid
		}
	}
	return 0
}

// killHelpers kills ueventd, auditd and vendor_init n times each, at random moments
// of their work. After each round a vendor action must bring back a device node.
func killHelpers(n int) error {
	for range n {
		victims := []string{"ueventd", "auditd", "vendor_init"}
		chance.Shuffle(len(victims), func(i, j int) { victims[i], victims[j] = victims[j], victims[i] })
		for _, domain := range victims {
			var pid int
			until(func() bool { err := announce(); pid = inDomain(domain); return err != nil || pid != 0 })
			for range chance.IntN(10) {
				_, _ = os.Stat("/proc/kcore") // a denial, for auditd
				if err := announce(); err != nil {
					return err
				}
			}
			time.Sleep(time.Duration(chance.Int64N(int64(5 * time.Millisecond))))
			if pid == 0 {
				return errors.New("init takes no more properties")
			}
			if err := unix.Kill(pid, unix.SIGKILL); err != nil {
				return fmt.Errorf("killing %s: %w", domain, err)
			}
			until(func() bool { return unix.Kill(pid, 0) != nil })
		}
		if err := errors.Join(serve(1), await("init.svc.ueventd", "running"), await("init.svc.auditd", "running"), os.Remove("/dev/full")); err != nil {
			return err
		}
		// A ueventd that is running may not listen yet.
		var err error
		if until(func() bool { err = announce(); return err != nil || unix.Access("/dev/full", unix.F_OK) == nil }); err != nil {
			return err
		}
	}
	return nil
}

// announce has a vendor action make the kernel announce /dev/full.
func announce() error { return props.Set("debug.soak.announce", "add") }

// killInColdboot kills ueventd once /dev has grown by up to n entries, and the
// two other helpers with it.
func killInColdboot(n int) error {
	count := func() int { entries, _ := os.ReadDir("/dev"); return len(entries) }
	done := func() bool { value, _ := props.Get("ro.cold_boot_done"); return value != "" }
	goal := count() + 1 + chance.IntN(n)
	if err := props.Set("debug.soak.armed", "1"); err != nil {
		return err
	}
	if err := await("init.svc.ueventd", "running"); err != nil {
		return err
	}
	pid := inDomain("ueventd")
	for count() < goal && !done() {
		time.Sleep(time.Millisecond)
	}
	if pid == 0 {
		return errors.New("ueventd does not run")
	}
	if err := unix.Kill(pid, unix.SIGKILL); err != nil {
		return err
	}
	during := !done()
	for _, domain := range []string{"auditd", "vendor_init"} {
		if pid := inDomain(domain); pid != 0 {
			_ = unix.Kill(pid, unix.SIGKILL) // it may have ended
		}
	}
	return props.Set("debug.soak.in_coldboot", strconv.FormatBool(during))
}
