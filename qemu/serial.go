package qemu

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

type serialLine struct{ port *os.File }

func openSerial(opts Options) (line, error) {
	speed, ok := map[int]uint32{
		9600: unix.B9600, 19200: unix.B19200, 38400: unix.B38400, 57600: unix.B57600, 115200: unix.B115200,
		230400: unix.B230400, 460800: unix.B460800, 921600: unix.B921600, 1000000: unix.B1000000,
		1500000: unix.B1500000, 2000000: unix.B2000000, 3000000: unix.B3000000,
	}[cmp.Or(opts.Baud, 115200)]
	if !ok {
		return nil, fmt.Errorf("%d is not a usual baud rate", opts.Baud)
	}
	fd, err := unix.Open(opts.Serial, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: opts.Serial, Err: err}
	}
	port := os.NewFile(uintptr(fd), opts.Serial)
	t := unix.Termios{Cflag: speed | unix.CS8 | unix.CREAD | unix.CLOCAL}
	t.Cc[unix.VMIN] = 1
	if unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) != nil {
		err = fmt.Errorf("%s is in use by another program", opts.Serial)
	} else if unix.IoctlSetTermios(fd, unix.TCSETS, &t) != nil {
		err = fmt.Errorf("%s is not a serial device", opts.Serial)
	}
	if err != nil {
		port.Close()
		return nil, err
	}
	return serialLine{port}, nil
}

// listen connects a real board to c. A board that was running before we came
// has to be asked for a prompt, which also ends an agent that was left behind.
func (l serialLine) listen(_ context.Context, c *console, first bool) error {
	port := l.port
	if first {
		c.keys(ctrlC + "\n")
	}
	go func() {
		if stop := c.serve(port); stop != "" {
			c.finish(stop, "")
		} else {
			c.finish(PowerCut, port.Name()+" went away")
		}
	}()
	return nil
}

// settle has nothing to wait for: the log and the answers share the line.
func (serialLine) settle(context.Context) {}

// recoverLog puts the messages from before we came in front of the log, so that
// a script sees the whole boot. A release image does not let the shell read them.
func (m *Machine) recoverLog(ctx context.Context, c *console) error {
	r, err := m.Run(ctx, `if [ "$(getprop ro.debuggable)" = 1 ]; then dmesg; fi`)
	if err != nil {
		return fmt.Errorf("reading the board's log: %w", err)
	}
	var earlier []string
	seen := map[string]bool{}
	for line := range strings.Lines(r.Stdout) {
		line = strings.TrimSuffix(line, "\n")
		earlier, seen[line] = append(earlier, line), true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	since := slices.DeleteFunc(slices.Clone(c.text.lines), func(line string) bool { return seen[line] })
	c.text.lines = append(earlier, since...)
	return nil
}

func (l serialLine) close(c *console) error {
	if c.agent() != nil {
		ctx, cancel := WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		_ = c.detach(ctx) // if the board hangs, whoever comes next sends Ctrl-C again
	}
	if err := l.port.Close(); !errors.Is(err, os.ErrClosed) {
		<-c.done
		return err
	}
	return nil
}
