package testagent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/instrument/channel"
)

// run runs shell text and returns its status as a shell would give it.
func (s *session) run(ctx context.Context, j *job, text string, toEOF bool) (byte, error) {
	pid, pipes, err := spawn(s.Shell, text)
	if err != nil {
		return 0, err
	}
	stop := context.AfterFunc(ctx, func() { _ = unix.Kill(-pid, unix.SIGKILL) }) // it may be gone
	defer stop()
	go s.feed(ctx, j, pipes[0])
	var output sync.WaitGroup
	output.Go(func() { relay(stream{s.link, channel.Stdout, j.id}, pipes[1]) })
	output.Go(func() { relay(stream{s.link, channel.Stderr, j.id}, pipes[2]) })

	var status unix.WaitStatus
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		_, err = unix.Wait4(pid, &status, 0, nil)
	}
	if !toEOF {
		// This fails only for a pipe that has already reached its end.
		_, _ = pipes[1].SetReadDeadline(time.Now()), pipes[2].SetReadDeadline(time.Now())
	}
	output.Wait()
	if status.Signaled() {
		return 128 + byte(status.Signal()), err
	}
	return byte(status.ExitStatus()), err
}

// spawn returns our ends of the shell's three standard streams.
func spawn(shell, text string) (pid int, ours [3]*os.File, err error) {
	defer func() {
		if err != nil {
			for _, f := range ours {
				f.Close()
			}
			err = fmt.Errorf("cannot start %s: %w", shell, err)
		}
	}()
	var theirs [3]uintptr
	for fd := range ours {
		r, w, err := os.Pipe()
		if err != nil {
			return 0, ours, err
		}
		if fd == 0 {
			r, w = w, r
		}
		defer w.Close()
		ours[fd], theirs[fd] = r, w.Fd()
	}
	// A session of its own keeps the command off the console, and lets one
	// signal reach all of it.
	pid, err = syscall.ForkExec(shell, []string{"sh", "-c", text}, &syscall.ProcAttr{
		Env: os.Environ(), Files: theirs[:], Sys: &syscall.SysProcAttr{Setsid: true},
	})
	return pid, ours, err
}

func (s *session) feed(ctx context.Context, j *job, w *os.File) {
	defer w.Close()
	for j.stdin != nil {
		select {
		case <-ctx.Done():
			return
		case data := <-j.stdin:
			if len(data) == 0 {
				return
			}
			if _, err := w.Write(data); err != nil {
				return
			}
			if s.link.Send(channel.Message{Kind: channel.StdinTaken, Job: j.id}) != nil {
				return
			}
		}
	}
}

// relay copies a pipe until its end or its deadline. What is in the pipe at the
// deadline is still sent; what background processes write later is dropped,
// rather than killing them with SIGPIPE.
func relay(w io.Writer, pipe *os.File) {
	// Hiding the file's WriteTo makes CopyBuffer use the small buffer.
	_, err := io.CopyBuffer(w, struct{ io.Reader }{pipe}, make([]byte, channel.MaxData))
	if !errors.Is(err, os.ErrDeadlineExceeded) || pipe.SetReadDeadline(time.Time{}) != nil {
		pipe.Close()
		return
	}
	_, _ = io.CopyN(w, pipe, buffered(pipe)) // a failed link ends the session
	go func() {
		defer pipe.Close()
		_, _ = io.Copy(io.Discard, struct{ io.Reader }{pipe})
	}()
}

func buffered(pipe *os.File) int64 {
	var n uint32
	if conn, err := pipe.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { n, _ = unix.IoctlGetUint32(int(fd), unix.TIOCINQ) })
	}
	return int64(n)
}
