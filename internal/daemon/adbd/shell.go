package adbd

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/adb"
)

// inputGrace is how long a command of `adb exec-in` may go on after the host has
// closed the stream, which is its only way to end the input.
const inputGrace = 5 * time.Second

// A shell is one command, or an interactive shell if text is empty.
type shell struct {
	text     string
	term     string
	terminal bool
	// framed keeps the error output and the exit status apart from the output.
	framed bool
	root   bool

	cmd *exec.Cmd
	// Our ends. With a terminal, in and out are one. Without frames, errs is nil.
	in, out, errs *os.File
}

func openShell(s *session, r request) (handler, error) {
	sh := &shell{text: r.argument, term: "dumb", terminal: r.argument == "", root: s.root.Load()}
	for _, option := range r.options {
		switch name, value, _ := strings.Cut(option, "="); name {
		case "v2":
			sh.framed = true
		case "pty", "raw":
			sh.terminal = name == "pty"
		case "TERM":
			sh.term = value
		case adb.RootOption:
			sh.root = true
		} // Others are for later versions of adbd.
	}
	return sh.serve, nil
}

// command returns a service that runs shell text, followed by the request's argument.
func command(text string) service {
	return func(s *session, r request) (handler, error) {
		sh := &shell{text: strings.TrimSpace(text + " " + r.argument), term: "dumb", root: s.root.Load()}
		return sh.serve, nil
	}
}

func (sh *shell) serve(st *stream) {
	defer func() { closeAll(sh.in, sh.out, sh.errs) }()
	if err := sh.start(st.session.server); err != nil {
		const cannotRun = 126
		sh.pour(st, adb.Stderr, strings.NewReader(fmt.Sprintf("adbd: cannot start %s: %v\n", st.session.shell, err)))
		sh.exit(st, cannotRun)
		return
	}
	ended, done := context.WithCancel(context.Background())
	defer done()
	go sh.feed(st)
	go sh.hangUpWith(st, ended)

	var output sync.WaitGroup
	if sh.errs != nil {
		output.Go(func() { sh.pour(st, adb.Stderr, sh.errs) })
	}
	sh.pour(st, adb.Stdout, sh.out)
	output.Wait()
	_ = sh.cmd.Wait() // the status says it all
	status := sh.cmd.ProcessState.ExitCode()
	if wait, ok := sh.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && wait.Signaled() {
		status = 128 + int(wait.Signal())
	}
	done()
	sh.exit(st, byte(status))
}

func (sh *shell) start(s *server) (err error) {
	if sh.cmd = s.child(sh.root, s.shell); sh.text != "" {
		sh.cmd.Args = append(sh.cmd.Args, "-c", sh.text)
	}
	sh.cmd.Env = append(sh.cmd.Env, "TERM="+sh.term)
	var theirs [3]*os.File
	defer func() { closeAll(theirs[:]...) }()
	if sh.terminal {
		sh.in, theirs[0], err = openTerminal()
		sh.out, theirs[1], theirs[2] = sh.in, theirs[0], theirs[0]
		sh.cmd.SysProcAttr.Setctty = true
	} else if sh.in, theirs[0], err = pipe(true); err == nil {
		sh.out, theirs[1], err = pipe(false)
		if theirs[2] = theirs[1]; sh.framed && err == nil {
			sh.errs, theirs[2], err = pipe(false)
		}
	}
	if err != nil {
		return err
	}
	// Only their owner can open them again, as /dev/stderr for instance.
	if s.dropsRoot(sh.root) {
		for _, f := range theirs {
			if err := f.Chown(shellID, -1); err != nil {
				return err
			}
		}
	}
	sh.cmd.Stdin, sh.cmd.Stdout, sh.cmd.Stderr = theirs[0], theirs[1], theirs[2]
	return sh.cmd.Start()
}

func openTerminal() (ours, theirs *os.File, err error) {
	if ours, err = os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0); err != nil {
		return nil, nil, err
	}
	err = control(ours, func(fd int) error {
		if err := unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0); err != nil {
			return err
		}
		peer, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
		if errno != 0 {
			return errno
		}
		theirs = os.NewFile(peer, "terminal")
		return nil
	})
	return ours, theirs, err
}

// hangUpWith does what the loss of a terminal does, if the host goes first.
func (sh *shell) hangUpWith(st *stream, ended context.Context) {
	select {
	case <-st.ctx.Done():
	case <-ended.Done():
	}
	if !sh.framed && !sh.terminal && st.session.ctx.Err() == nil {
		closeAll(sh.out)
		select {
		case <-time.After(inputGrace):
		case <-ended.Done():
		}
	}
	if ended.Err() == nil {
		_ = unix.Kill(-sh.cmd.Process.Pid, unix.SIGHUP) // it may have just ended
		closeAll(sh.in, sh.out, sh.errs)
	}
}

// pour sends one output to its end, which for a terminal is an error.
func (sh *shell) pour(st *stream, kind adb.FrameKind, r io.Reader) {
	var frame func([]byte, int)
	if sh.framed {
		frame = func(room []byte, size int) { adb.AppendFrameHeader(room, kind, size) }
	}
	st.pour(r, frame)
}

func (sh *shell) exit(st *stream, status byte) {
	if sh.framed {
		_, _ = st.Write(append(adb.AppendFrameHeader(nil, adb.Exit, 1), status)) // the host may have gone
	}
}

// feed passes on the host's input. What the command does not take is dropped.
func (sh *shell) feed(st *stream) {
	if !sh.framed {
		if _, err := st.WriteTo(sh.in); err != nil {
			_, _ = st.WriteTo(io.Discard)
		}
		closeAll(sh.in)
		return
	}
	buf := newBuffer(mediumBuffer)
	defer recycle(buf)
	for {
		kind, data, err := adb.ReadFrame(st)
		if err != nil {
			return
		}
		switch {
		case kind == adb.Stdin:
			if data.N > mediumBuffer && !sh.terminal {
				widen(sh.in)
			}
			// Hiding the file's ReadFrom makes CopyBuffer use the buffer.
			_, _ = io.CopyBuffer(struct{ io.Writer }{sh.in}, data, buf)
		case kind == adb.CloseStdin && !sh.terminal: // a terminal cannot be closed by half
			closeAll(sh.in)
		case kind == adb.WindowSize && sh.terminal:
			sh.resize(io.LimitReader(data, 64))
		}
		_, _ = io.Copy(io.Discard, data)
	}
}

func (sh *shell) resize(text io.Reader) {
	var size unix.Winsize
	if _, err := fmt.Fscanf(text, "%dx%d,%dx%d", &size.Row, &size.Col, &size.Xpixel, &size.Ypixel); err == nil {
		_ = control(sh.in, func(fd int) error { return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &size) }) // it may be closed
	}
}
