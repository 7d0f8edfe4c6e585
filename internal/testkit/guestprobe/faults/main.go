//go:build arm64 || arm

// Command faults brings about, inside a guest, the faults that the soak tests need.
package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/property"
)

var (
	props  property.Client
	chance *rand.Rand
)

func main() {
	mark, _ := props.Get("ro.boot.soak")
	seed, err := strconv.ParseUint(mark, 10, 64)
	if err != nil || len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: faults FAULT N, in a guest booted with androidboot.soak=SEED")
		os.Exit(2)
	}
	chance = rand.New(rand.NewPCG(seed, 0))
	fault := map[string]func(n int) error{
		"churn": churn, "signals": signals, "coldboot": killInColdboot, "kill": killHelpers, "clock": jumpClock,
		"memory": hogMemory, "pids": usePIDs, "descriptors": limitDescriptors, "connections": holdConnections,
		"console": blockConsole, "serve": serve, "abort": abortData, "forge": forgeUevent,
	}[os.Args[1]]
	n, err := strconv.Atoi(os.Args[2])
	if fault == nil {
		err = errors.New("no such fault")
	} else if err == nil {
		err = fault(n)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "faults %s: %v\n", os.Args[1], err)
		os.Exit(1)
	}
}

// serve has init do n rounds of its everyday work.
func serve(n int) error {
	for i := range n {
		value := strconv.Itoa(os.Getpid()*1000 + i)
		if err := errors.Join(props.Set("persist.debug.soak", value), props.Set("debug.soak.ping", value)); err != nil {
			return err
		}
		if err := await("debug.soak.pong", value); err != nil {
			return err
		}
	}
	return nil
}

func await(name, value string) error {
	if err := props.Wait(context.Background(), name, value); err != nil {
		return fmt.Errorf("waiting for %s=%s: %w", name, value, err)
	}
	return nil
}

// signals sends every signal n times: plainly, queued, and to each thread.
func signals(n int) error {
	for range n {
		threads, err := os.ReadDir("/proc/1/task")
		if err != nil {
			return err
		}
		for sig := unix.Signal(1); sig <= 64; sig++ {
			const queued = -1
			info := unix.Siginfo{Signo: int32(sig), Code: queued}
			results := []error{unix.Kill(1, sig), whenThereIsRoom(func() error { return sigqueue(1, &info) })}
			for _, thread := range threads {
				tid, _ := strconv.Atoi(thread.Name())
				results = append(results, whenThereIsRoom(func() error { return unix.Tgkill(1, tid, sig) }))
			}
			for _, err := range results {
				if err != nil && !errors.Is(err, unix.ESRCH) {
					return fmt.Errorf("signal %d: %w", sig, err)
				}
			}
		}
		if err := serve(1); err != nil {
			return err
		}
	}
	return nil
}

// whenThereIsRoom waits for init to catch up, since one round can fill the queue of a small machine.
func whenThereIsRoom(send func() error) (err error) {
	until(func() bool { err = send(); return !errors.Is(err, unix.EAGAIN) })
	return err
}

// jumpClock sets the date n times, between 1971 and 2037, while one service waits
// for its restart and another for its timeout.
func jumpClock(n int) error {
	if err := errors.Join(props.Set("ctl.start", "patient"), await("init.svc.patient", "running"),
		props.Set("ctl.start", "quitter"), await("init.svc.quitter", "restarting")); err != nil {
		return err
	}
	const year = 365 * 24 * time.Hour
	for i := range n {
		// Forwards and backwards in turn, and backwards last.
		now := unix.NsecToTimespec(int64(year + time.Duration((n-1-i)%2)*55*year + time.Duration(chance.Int64N(int64(11*year)))))
		if err := errors.Join(unix.ClockSettime(unix.CLOCK_REALTIME, &now), serve(1)); err != nil {
			return err
		}
	}
	if state, _ := props.Get("init.svc.patient"); state != "running" {
		return fmt.Errorf("a service with a day's timeout is %s", state)
	}
	return errors.Join(await("init.svc.quitter", "running"), props.Set("ctl.stop", "quitter"), props.Set("ctl.stop", "patient"))
}

// abortData makes /data read-only, as an error on its disk would.
func abortData(int) error { return unix.Mount("", "/data", "", unix.MS_REMOUNT, "abort") }

// forgeUevent broadcasts the arrival of a device /dev/forged with the minor number n.
func forgeUevent(n int) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	const path = "/devices/virtual/mem/forged"
	event := "add@" + path + "\x00ACTION=add\x00DEVPATH=" + path + "\x00SUBSYSTEM=mem\x00DEVNAME=forged\x00MAJOR=1\x00MINOR=" + strconv.Itoa(n) + "\x00"
	return os.NewSyscallError("send", unix.Sendto(fd, []byte(event), 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1}))
}

// blockConsole stops the console's output, as XOFF does, for n rounds of work and
// the start of a service that writes there. With n of 0 it asks for a power-off instead.
func blockConsole(n int) error {
	name, _ := props.Get("ro.boot.console")
	fd, err := unix.Open("/dev/"+name, unix.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	if err := errors.Join(unix.IoctlSetInt(fd, unix.TCXONC, unix.TCOOFF), props.Set("ctl.restart", "talker"), await("init.svc.talker", "running")); err != nil {
		return err
	}
	if n == 0 {
		return props.Set("sys.powerctl", "shutdown")
	}
	return errors.Join(serve(n), props.Set("ctl.stop", "talker"), await("init.svc.talker", "stopped"), unix.IoctlSetInt(fd, unix.TCXONC, unix.TCOON))
}

// reserveThreads makes this program's threads while it still can.
func reserveThreads() {
	var locked sync.WaitGroup
	locked.Add(32)
	for range 32 {
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			locked.Done()
			locked.Wait()
		}()
	}
	locked.Wait()
}

func cpuTime(pid int) time.Duration {
	var t unix.Timespec
	const scheduled = 2
	_ = unix.ClockGettime(int32(^pid<<3|scheduled), &t) // PID 1 is always there
	return time.Duration(t.Nano())
}
