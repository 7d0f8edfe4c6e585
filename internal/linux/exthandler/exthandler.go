// Package exthandler runs the external programs that choose a firmware file or a
// module's options. It waits for its own children, so PID 1 may use it only
// before its reaper starts.
package exthandler

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// maxOutput bounds what is kept of each of a handler's outputs.
const maxOutput = 4096

// Command is a handler: a program with its arguments, split at spaces, and the ids it runs under.
type Command struct {
	Line     string
	UID, GID uint32
}

// Run returns the handler's trimmed standard output and standard error. It
// kills a handler that outlasts the timeout.
func (c Command) Run(env []string, timeout time.Duration) (stdout, stderr string, err error) {
	argv := strings.Fields(c.Line)
	if len(argv) == 0 {
		return "", "", errors.New("no program to run")
	}
	var out, errs [2]int
	if err := unix.Pipe2(out[:], unix.O_CLOEXEC); err != nil {
		return "", "", os.NewSyscallError("pipe", err)
	}
	defer unix.Close(out[0]) //nolint:errcheck // only read
	if err := unix.Pipe2(errs[:], unix.O_CLOEXEC); err != nil {
		_ = unix.Close(out[1])
		return "", "", os.NewSyscallError("pipe", err)
	}
	defer unix.Close(errs[0]) //nolint:errcheck // only read
	sys := &syscall.SysProcAttr{}
	if int(c.UID) != os.Getuid() || int(c.GID) != os.Getgid() {
		sys.Credential = &syscall.Credential{Uid: c.UID, Gid: c.GID}
	}
	pid, err := syscall.ForkExec(argv[0], argv, &syscall.ProcAttr{
		Env: append(os.Environ(), env...), Files: []uintptr{0, uintptr(out[1]), uintptr(errs[1])}, Sys: sys,
	})
	_, _ = unix.Close(out[1]), unix.Close(errs[1])
	if err != nil {
		return "", "", fmt.Errorf("run %s: %w", argv[0], err)
	}
	exited := make(chan unix.WaitStatus, 1)
	go func() { exited <- wait(pid) }()

	deadline := time.Now().Add(timeout)
	stdout, stderr = collect(out[0], errs[0], deadline)
	select {
	case status := <-exited:
		if status.Signaled() {
			err = fmt.Errorf("%s was killed by signal %d", argv[0], status.Signal())
		} else if status.ExitStatus() != 0 {
			err = fmt.Errorf("%s exited with status %d", argv[0], status.ExitStatus())
		}
	case <-time.After(time.Until(deadline)):
		err = fmt.Errorf("%s gave no answer in %v", argv[0], timeout)
		if killErr := unix.Kill(pid, unix.SIGKILL); killErr != nil {
			err = fmt.Errorf("%w, and cannot be killed: %w", err, killErr)
		}
	}
	return stdout, stderr, err
}

func wait(pid int) (status unix.WaitStatus) {
	for {
		if _, err := unix.Wait4(pid, &status, 0, nil); !errors.Is(err, unix.EINTR) {
			return status
		}
	}
}

// collect reads both pipes at once, so that neither can fill and stall the handler.
func collect(out, errs int, deadline time.Time) (stdout, stderr string) {
	var (
		fds  = []unix.PollFd{{Fd: int32(out), Events: unix.POLLIN}, {Fd: int32(errs), Events: unix.POLLIN}}
		text [2][]byte
		buf  = make([]byte, maxOutput)
	)
	for (fds[0].Fd >= 0 || fds[1].Fd >= 0) && time.Now().Before(deadline) {
		if _, err := unix.Poll(fds, max(int(time.Until(deadline).Milliseconds()), 0)+1); err != nil {
			continue
		}
		for i := range fds {
			if fds[i].Revents == 0 {
				continue
			}
			if n, err := unix.Read(int(fds[i].Fd), buf); n > 0 {
				text[i] = append(text[i], buf[:min(n, maxOutput-len(text[i]))]...)
			} else if !errors.Is(err, unix.EINTR) {
				fds[i].Fd = -1
			}
		}
	}
	return strings.TrimSpace(string(text[0])), strings.TrimSpace(string(text[1]))
}
