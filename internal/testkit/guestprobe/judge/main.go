// Command judge is the probe of the conformance scenarios. It runs as a service
// of either init, carries out the plan, and writes the answers to the kernel's log.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A scenario has the folder /t/NAME, and in it the FIFO log, where rc files and services leave notes.
type scenario struct {
	name, mode string
	steps      []string
	log        int
	notes      []note
	begun      bool
}

var (
	kmsg      *os.File
	done      *os.File      // init writes to it when it has run what was fired
	usualWait time.Duration // how long to wait for what should happen
)

func say(format string, args ...any) {
	fmt.Fprintf(kmsg, "<3>judge: %.900s\n", fmt.Sprintf(format, args...))
}

func main() {
	kmsg, _ = os.OpenFile("/dev/kmsg", os.O_WRONLY, 0)
	scenarios, err := prepare()
	if err != nil {
		say("cannot begin: %v", err)
		os.Exit(1)
	}
	for _, mode := range []string{"alone", "slow", "ending"} {
		say("%s", mode)
		var running sync.WaitGroup
		for _, s := range scenarios {
			if s.mode != mode {
				continue
			}
			if running.Go(s.run); mode != "slow" {
				running.Wait()
			}
		}
		running.Wait()
	}
	// Init would hang in a write to a FIFO that has no reader.
	time.Sleep(time.Hour)
}

func prepare() (scenarios []*scenario, err error) {
	unix.Umask(0)
	// The scenarios look at what a service inherits; the probe's own commands should not depend on it.
	os.Clearenv()
	plan, err := os.ReadFile("/system/etc/judge.plan")
	errs := []error{err, os.Setenv("PATH", "/system/bin"), makeNodes(), unix.Mkfifo("/t/done", 0o600)}
	usualWait, err = time.ParseDuration(contents("/system/etc/judge.timeout"))
	errs = append(errs, err)
	for line := range strings.Lines(string(plan)) {
		s := new(scenario)
		if _, err := fmt.Sscanf(line, "scenario %s %s", &s.name, &s.mode); err != nil {
			s = scenarios[len(scenarios)-1]
			s.steps = append(s.steps, strings.TrimSuffix(line, "\n"))
			continue
		}
		errs = append(errs, os.Mkdir("/t/"+s.name, 0o777), unix.Mkfifo("/t/"+s.name+"/log", 0o666))
		s.log, err = unix.Open("/t/"+s.name+"/log", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		scenarios, errs = append(scenarios, s), append(errs, err)
	}
	done, err = os.OpenFile("/t/done", os.O_RDWR, 0)
	if err := errors.Join(append(errs, err, os.WriteFile("/t/ready", nil, 0o600))...); err != nil {
		return nil, err
	}
	return scenarios, awaitQueue()
}

func (s *scenario) run() {
	if s.mode == "alone" {
		_ = properties.Set("judge.scenario", s.name) // a scenario that needs it then answers wrongly
	}
	for i, line := range s.steps {
		verb, text, _ := strings.Cut(line, " ")
		answer, err := s.step(verb, text, strings.Fields(text))
		if err != nil {
			answer = "failed: " + err.Error()
		}
		if answer != "" {
			say("%s %d %s", s.name, i, answer)
		}
	}
}

// makeNodes stands in for ueventd.
func makeNodes() error {
	errs := []error{os.MkdirAll("/dev/block/by-name", 0o755), os.MkdirAll("/dev/input", 0o755)}
	for _, dir := range []string{"mem/zero", "mem/full", "tty/console", "tty/ttyAMA0", "misc/loop-control", "misc/uinput"} {
		errs = append(errs, makeNode("/sys/class/"+dir, "/dev/", unix.S_IFCHR))
	}
	if _, err := os.Stat(os.DevNull); err != nil { // up to Android 9
		errs = append(errs, makeNode("/sys/class/mem/null", "/dev/", unix.S_IFCHR))
	}
	if _, err := os.Stat("/sys/class/misc/binder"); err == nil { // Android 10's init dies without it
		errs = append(errs, makeNode("/sys/class/misc/binder", "/dev/", unix.S_IFCHR))
	}
	disks, _ := filepath.Glob("/sys/class/block/*")
	for _, dir := range disks {
		errs = append(errs, makeNode(dir, "/dev/block/", unix.S_IFBLK))
		if name := field(dir+"/uevent", "PARTNAME="); name != "" {
			errs = append(errs, os.Symlink("/dev/block/"+filepath.Base(dir), "/dev/block/by-name/"+name))
		}
	}
	return errors.Join(errs...)
}

func makeNode(sysDir, devDir string, kind uint32) error {
	var major, minor uint32
	if _, err := fmt.Sscanf(contents(sysDir+"/dev"), "%d:%d", &major, &minor); err != nil {
		return fmt.Errorf("%s: %w", sysDir, err)
	}
	return unix.Mknod(devDir+filepath.Base(sysDir), kind|0o666, int(unix.Mkdev(major, minor)))
}

// contents is "" for a file that cannot be read.
func contents(name string) string {
	data, _ := os.ReadFile(name)
	return strings.TrimSuffix(string(data), "\n")
}

// field returns the rest of the file's first line that starts with prefix.
func field(name, prefix string) string {
	for line := range strings.Lines(contents(name)) {
		if rest, ok := strings.CutPrefix(line, prefix); ok {
			return strings.Join(strings.Fields(rest), " ")
		}
	}
	return ""
}
