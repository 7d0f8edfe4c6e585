// Package child runs a program to its end. It waits for its own children, so
// PID 1 may call its Runs only before its reaper starts.
package child

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/linux/klog"
)

// Capture returns a pipe for a program's output. The channel gets the start of that output
// once every copy of the pipe is closed, or the timeout has passed, unless that is 0. The rest is
// dropped, so that the program never blocks.
func Capture(log *klog.Logger, timeout time.Duration) (pipe *os.File, text <-chan string, err error) {
	const maxOutput = 64 << 10
	r, w, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	if timeout > 0 {
		_ = r.SetReadDeadline(time.Now().Add(timeout)) // every pipe takes one
	}
	all := make(chan string, 1)
	log.Go("reading a program's output", func() {
		defer r.Close()
		start, _ := io.ReadAll(io.LimitReader(r, maxOutput))
		_, _ = io.Copy(io.Discard, r)
		all <- string(start)
	})
	return w, all, nil
}

// Run returns a program's exit status, and both its outputs as one. To die of a signal is an error, with the status -1.
func Run(log *klog.Logger, argv []string) (status int, output string, err error) {
	pipe, text, err := Capture(log, 0)
	if err != nil {
		return 0, "", err
	}
	pid, err := syscall.ForkExec(argv[0], argv, &syscall.ProcAttr{Files: []uintptr{0, pipe.Fd(), pipe.Fd()}})
	if _ = pipe.Close(); err != nil {
		return 0, "", &os.PathError{Op: "run", Path: argv[0], Err: err}
	}
	status, err = wait(pid, argv[0])
	return status, <-text, err
}

func wait(pid int, program string) (status int, err error) {
	var ws syscall.WaitStatus
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		_, err = syscall.Wait4(pid, &ws, 0, nil)
	}
	if err == nil && ws.Signaled() {
		err = fmt.Errorf("%s died: %v", program, ws.Signal())
	}
	return ws.ExitStatus(), err
}

// A Handler chooses a firmware file or a module's options. It is a program with its arguments,
// split at spaces, and the ids that it runs under.
type Handler struct {
	Line     string
	UID, GID uint32
}

// Run returns the handler's trimmed standard output and standard error. It
// kills a handler that outlasts the timeout.
func (h Handler) Run(log *klog.Logger, env []string, timeout time.Duration) (stdout, stderr string, err error) {
	argv := strings.Fields(h.Line)
	if len(argv) == 0 {
		return "", "", errors.New("no program to run")
	}
	sys := &syscall.SysProcAttr{}
	if int(h.UID) != os.Getuid() || int(h.GID) != os.Getgid() {
		sys.Credential = &syscall.Credential{Uid: h.UID, Gid: h.GID}
	}
	pid := 0
	out, outText, err := Capture(log, timeout)
	errs, errText, err2 := Capture(log, timeout)
	if err = errors.Join(err, err2); err == nil {
		pid, err = syscall.ForkExec(argv[0], argv, &syscall.ProcAttr{Env: append(os.Environ(), env...), Files: []uintptr{0, out.Fd(), errs.Fd()}, Sys: sys})
	}
	if _, _ = out.Close(), errs.Close(); err != nil { // a nil File takes that
		return "", "", &os.PathError{Op: "run", Path: argv[0], Err: err}
	}
	ended := make(chan error, 1)
	log.Go("waiting for a handler", func() {
		status, err := wait(pid, argv[0])
		if status > 0 {
			err = fmt.Errorf("%s exited with status %d", argv[0], status)
		}
		ended <- err
	})
	select {
	case err = <-ended:
	case <-time.After(timeout):
		err = errors.Join(fmt.Errorf("%s gave no answer in %v", argv[0], timeout), os.NewSyscallError("kill", syscall.Kill(pid, syscall.SIGKILL)))
	}
	return strings.TrimSpace(<-outText), strings.TrimSpace(<-errText), err
}
