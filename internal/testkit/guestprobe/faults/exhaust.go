//go:build arm64 || arm

package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// hogMemory takes memory, n MiB at a time, until it is killed.
func hogMemory(n int) error {
	for {
		if _, err := unix.Mmap(-1, 0, n<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_POPULATE); err != nil {
			return err
		}
	}
}

// usePIDs takes every process id. Init must serve n clients at once without a
// new thread, and start a service once ids are back.
func usePIDs(n int) error {
	reserveThreads()
	var pipe [2]int
	if err := errors.Join(unix.Pipe(pipe[:]), props.Set("ctl.stop", "sleeper"), await("init.svc.sleeper", "stopped")); err != nil {
		return err
	}
	errno := unix.Errno(0)
	for errno == 0 {
		errno = forkWaiter(uintptr(pipe[0]), uintptr(pipe[1]))
	}
	if errno != unix.EAGAIN {
		return fmt.Errorf("fork: %w", errno)
	}
	_ = props.Set("ctl.start", "sleeper") // init may report the failure, or only log it
	failures := make([]error, n)
	var clients sync.WaitGroup
	for i := range n {
		clients.Go(func() {
			for j := range 20 {
				failures[i] = errors.Join(failures[i], props.Set("persist.debug.soak"+strconv.Itoa(i), strconv.Itoa(j)))
			}
		})
	}
	err := errors.Join(await("init.svc.sleeper", "restarting"), serve(n))
	clients.Wait()
	unix.Close(pipe[1])
	for {
		if _, err := unix.Wait4(-1, nil, 0, nil); errors.Is(err, unix.ECHILD) {
			break
		}
	}
	return errors.Join(err, errors.Join(failures...), await("init.svc.sleeper", "running"))
}

// limitDescriptors leaves init no descriptor to open for n seconds, while a client
// waits and a service needs restarting. Init must neither spin nor forget them.
func limitDescriptors(n int) error {
	if err := errors.Join(props.Set("ctl.start", "quitter"), await("init.svc.quitter", "running")); err != nil {
		return err
	}
	var old unix.Rlimit
	if err := unix.Prlimit(1, unix.RLIMIT_NOFILE, nil, &old); err != nil {
		return err
	}
	if err := unix.Prlimit(1, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: old.Max}, nil); err != nil {
		return err
	}
	served := make(chan error)
	go func() { served <- props.Set("debug.soak.starved", "1") }()
	before, length := cpuTime(1), time.Duration(n)*time.Second
	time.Sleep(length)
	used := cpuTime(1) - before
	state, _ := props.Get("init.svc.quitter")
	if err := errors.Join(unix.Prlimit(1, unix.RLIMIT_NOFILE, &old, nil), <-served); err != nil {
		return err
	}
	if used > length/2 || state != "restarting" {
		return fmt.Errorf("in %v without descriptors init ran for %v, and left the service %s", length, used, state)
	}
	return errors.Join(await("init.svc.quitter", "running"), props.Set("ctl.stop", "quitter"))
}

// holdConnections has init work while n clients are connected and say nothing.
func holdConnections(n int) error {
	if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: uint64(n) + 64, Max: uint64(n) + 64}); err != nil {
		return err
	}
	for range n {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
		for retry := err == nil; retry; retry = errors.Is(err, unix.EINTR) {
			err = unix.Connect(fd, &unix.SockaddrUnix{Name: "/dev/socket/property_service"})
		}
		if err != nil {
			return os.NewSyscallError("connect", err)
		}
	}
	return errors.Join(props.Set("ctl.restart", "sleeper"), await("init.svc.sleeper", "running"), serve(3))
}
