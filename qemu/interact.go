package qemu

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"golang.org/x/term"
)

const (
	ctrlA = 0x01
	// idleTime is how long a prompt must stand before we type at it, which
	// lets lines that the user typed ahead go first.
	idleTime = 300 * time.Millisecond
)

var errLeft = errors.New("the user left")

// Interact powers the machine on and connects its console to a terminal, through
// reboots, until it powers off or the user leaves with Ctrl-A x. Input that is not
// a terminal is typed at the prompt, and its end powers the machine off. The first
// boot is resumed or saved as with WaitBoot. The terminal's settings are restored.
func (m *Machine) Interact(ctx context.Context, in *os.File, out io.Writer) error {
	t := &terminal{m: m, fd: int(in.Fd()), out: out, keys: make(chan []byte), resized: make(chan os.Signal, 1)}
	if t.isTerminal = term.IsTerminal(t.fd); t.isTerminal {
		old, err := term.MakeRaw(t.fd)
		if err != nil {
			return err
		}
		defer func() { _ = term.Restore(t.fd, old) }() // it fails if the terminal is gone
		defer fmt.Fprint(out, "\r\n")
		signal.Notify(t.resized, syscall.SIGWINCH)
		defer signal.Stop(t.resized)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go t.read(ctx, in)
	for {
		c := newConsole(out)
		if err := t.powerOn(ctx, c); err != nil {
			return err
		}
		switch err := t.follow(ctx, c); {
		case errors.Is(err, errLeft):
			return t.leave(ctx, c)
		case errors.Is(err, io.EOF):
			if _, err := c.attach(ctx); err == nil {
				return m.PowerOff(ctx)
			} else if c.stopped() == nil {
				return err
			}
		case err != nil:
			return err
		}
		switch stop := c.stopped(); {
		case stop.Stop == PoweredOff || stop.Stop == Halted:
			return nil
		case stop.Stop != Rebooted:
			return stop
		case c.text.prompts == 0:
			return errors.New("the boot failed, and the machine rebooted before it gave a prompt")
		}
	}
}

// A terminal is the user's end of the console.
type terminal struct {
	m          *Machine
	fd         int
	isTerminal bool
	out        io.Writer
	keys       chan []byte // closed at the end of the input
	resized    chan os.Signal
	escaped    bool   // the last key was Ctrl-A
	early      []byte // what was typed during powerOn
}

// powerOn starts a boot. If that is resumed or saved, the agent has the console until it is complete.
func (t *terminal) powerOn(ctx context.Context, c *console) error {
	m := t.m
	if !m.mayResume() {
		return m.start(ctx, c)
	}
	c.tidy = true
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.tidy = false
		fmt.Fprintf(t.out, "%s", c.text.partial)
	}()
	starting, cancel := bounded(ctx)
	defer cancel()
	s, err := m.begin(starting, c)
	if err == nil && s != nil {
		err = m.finish(ctx, s, t.awaitBoot(starting, c))
	}
	if err == nil && c.agent() != nil {
		leaving, cancel := bounded(ctx)
		defer cancel()
		if err = c.detach(leaving); !m.Running() {
			return nil
		}
	}
	return err
}

// awaitBoot reports whether the boot has completed. A user who presses a key gets the console at once.
func (t *terminal) awaitBoot(ctx context.Context, c *console) bool {
	undisturbed, disturb := context.WithCancel(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer disturb()
	if t.isTerminal {
		watching.Go(func() {
			select {
			case t.early = <-t.keys:
				disturb()
			case <-undisturbed.Done():
			}
		})
	}
	if c.await(undisturbed, func() bool { return c.text.prompts > 0 }) != nil {
		return false
	}
	// Once its name has been typed the agent will start, so a key does not end this wait.
	attaching, cancel := WithTimeout(ctx, 10*time.Second)
	defer cancel()
	return t.m.reachShell(attaching, c) == nil && t.m.complete(undisturbed, 30*time.Second) == nil
}

func (t *terminal) read(ctx context.Context, in io.Reader) {
	defer close(t.keys)
	for {
		buf := make([]byte, 4096)
		n, err := in.Read(buf)
		select {
		case t.keys <- buf[:n]:
		case <-ctx.Done():
			return
		}
		if err != nil {
			return
		}
	}
}

// unescape handles Ctrl-A as QEMU's own console does, but passes on what it does
// not know, so that Ctrl-A still moves to the start of the line.
func (t *terminal) unescape(typed []byte) (keys []byte, leave bool) {
	for _, key := range typed {
		switch escaped := t.escaped; {
		case !t.isTerminal:
			keys = append(keys, key)
		case escaped && (key == 'x' || key == 'X'):
			t.escaped = false
			return keys, true
		case escaped && key != ctrlA:
			keys, t.escaped = append(keys, ctrlA, key), false
		case escaped || key != ctrlA:
			keys, t.escaped = append(keys, key), false
		default:
			t.escaped = true
		}
	}
	return keys, false
}

// follow passes keys on during one boot, and returns nil at its end.
func (t *terminal) follow(ctx context.Context, c *console) error {
	var (
		ready   bool
		stale   = t.isTerminal // the guest does not know the window's size
		keys    = t.keys
		typedAt int // the count of prompts at the last key
		seen    int
		idle    <-chan time.Time
	)
	held, leave := t.unescape(t.early) // held was typed before there was a shell to read it
	ready = t.isTerminal && bytes.Equal(held, []byte("\r"))
	if t.early = nil; leave {
		return errLeft
	}
	for {
		c.mu.Lock()
		prompts, buried, changed, atShell := c.text.prompts, c.text.buried, c.changed, c.text.atShell()
		c.mu.Unlock()
		if prompts != seen || buried && atShell && t.isTerminal && idle == nil {
			seen, idle = prompts, time.After(idleTime)
		}
		if ready && len(held) > 0 {
			c.keys(string(held))
			held, typedAt = nil, prompts
		}
		if ready && keys == nil {
			return io.EOF
		}
		select {
		case typed, ok := <-keys:
			typed, leave := t.unescape(typed)
			if held = append(held, typed...); leave {
				return errLeft
			} else if !ok {
				keys = nil
			}
			// Enter is how a user asks for a prompt that we did not recognise.
			ready = ready || t.isTerminal && bytes.Equal(held, []byte("\r"))
		case <-t.resized:
			stale, idle = true, time.After(idleTime)
		case <-idle:
			if stale && atShell && prompts > typedAt {
				t.sendSize(ctx, c)
				stale = false
			} else if buried && t.isTerminal {
				t.redraw(c)
			}
			ready, idle = ready || prompts > 0, nil
		case <-changed:
		case <-c.done:
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// redraw shows the prompt again, below the kernel's messages.
func (t *terminal) redraw(c *console) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.text.atShell() && !timestampStart.Match(c.text.partial) {
		fmt.Fprintf(t.out, "\r\x1b[K%s", c.text.partial)
		c.text.buried = false
	}
}

// sendSize types an stty command, since a serial line has no other way to carry
// the window's size. The user sees only the kernel's messages and a new prompt.
func (t *terminal) sendSize(ctx context.Context, c *console) {
	columns, rows, err := term.GetSize(t.fd)
	if err != nil || columns == 0 {
		return
	}
	c.mu.Lock()
	lines, prompts := len(c.text.lines), c.text.prompts
	c.echo = nil
	c.mu.Unlock()
	c.keys(fmt.Sprintf("stty rows %d cols %d\n", rows, columns))
	ctx, cancel := WithTimeout(ctx, 5*time.Second)
	defer cancel()
	_ = c.await(ctx, func() bool { return c.text.prompts > prompts }) // the echo comes back either way

	c.mu.Lock()
	defer c.mu.Unlock()
	fmt.Fprint(t.out, "\r\x1b[K")
	for _, line := range c.text.lines[lines:] {
		if timestamp.MatchString(line) {
			fmt.Fprint(t.out, line, "\r\n")
		}
	}
	fmt.Fprintf(t.out, "\r\x1b[K%s", c.text.partial)
	c.echo, c.text.buried = t.out, false
}

// leave shuts down cleanly if the shell can be reached. Otherwise, or on a
// second Ctrl-A x, it cuts the power.
func (t *terminal) leave(ctx context.Context, c *console) error {
	ctx, cancel := WithTimeout(ctx, 30*time.Second)
	defer cancel()
	go func() {
		for typed := range t.keys {
			if _, again := t.unescape(typed); again {
				cancel()
			}
		}
	}()
	c.mu.Lock()
	prompts := c.text.prompts
	c.mu.Unlock()
	if prompts > 0 {
		c.keys(ctrlC)
		brief, cancel := WithTimeout(ctx, 3*time.Second)
		defer cancel()
		if c.await(brief, func() bool { return c.text.prompts > prompts }) == nil {
			c.keys("reboot -p\n")
			_, _ = t.m.WaitStop(ctx) // if it has not stopped, the power is cut
		}
	}
	if t.m.CutPower() == nil {
		fmt.Fprint(t.out, "\r\nThe power was cut.")
	}
	return nil
}
