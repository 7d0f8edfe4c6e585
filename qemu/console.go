package qemu

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seinit/seinit/internal/instrument/channel"
)

// A console is the serial line during one boot: the text that came over it, and
// the session of the command channel.
type console struct {
	// input is a queue, so that a guest that reads nothing blocks nobody.
	input chan []byte
	done  chan struct{}
	// attaching is held by the one caller that may type the agent's name.
	attaching chan struct{}
	touched   atomic.Bool // whether any key was pressed
	splitter  channel.Splitter

	mu      sync.Mutex
	changed chan struct{} // closed and replaced when a field below changes
	text    transcript
	echo    io.Writer
	// tidy has echo get only whole lines, and none of those that start the agent.
	tidy    bool
	client  *channel.Client // nil while the shell has the console
	session uint32          // the latest, so that its repeated greeting is ignored
	stop    *StoppedError
	record  recordState
}

func newConsole(echo io.Writer) *console {
	return &console{
		input: make(chan []byte, 256), done: make(chan struct{}), attaching: make(chan struct{}, 1),
		changed: make(chan struct{}), echo: echo,
	}
}

// Write queues input for the guest. As on a real line, an overrun loses it.
func (c *console) Write(p []byte) (int, error) {
	select {
	case c.input <- append([]byte(nil), p...):
	default:
	}
	return len(p), nil
}

func (c *console) keys(text string) {
	c.touched.Store(true)
	_, _ = c.Write([]byte(text))
}

// serve reads the line until it ends or the kernel says that it has stopped,
// and returns what the kernel said.
func (c *console) serve(line io.ReadWriter) Stop {
	go func() {
		for {
			select {
			case p := <-c.input:
				if _, err := line.Write(p); err != nil {
					return
				}
			case <-c.done:
				return
			}
		}
	}()
	buf := make([]byte, 8192)
	for {
		n, err := line.Read(buf)
		if stop := c.receive(c.splitter.Split(buf[:n])); stop != "" {
			return stop
		}
		if err != nil {
			return ""
		}
	}
}

func (c *console) receive(text []byte, frames []channel.Frame) Stop {
	c.mu.Lock()
	defer c.mu.Unlock()
	lines, prompts, client := len(c.text.lines), c.text.prompts, c.client
	c.text.add(text)
	if c.tidy {
		text = nil
		for _, line := range c.text.lines[lines:] {
			if !strings.Contains(line, "testagent") {
				text = append(text, line+"\r\n"...)
			}
		}
	}
	if c.echo != nil && len(text) > 0 {
		_, _ = c.echo.Write(text) // a viewer that has gone must not stop the machine
	}
	if c.text.prompts != prompts && c.text.atShell() {
		c.dropClient() // the agent was killed, or the shell restarted
	}
	for _, f := range frames {
		if f.Kind == channel.Hello && f.Session != c.session {
			c.dropClient()
			c.client, c.session = channel.Accept(f, c), f.Session
		} else if c.client != nil {
			c.client.Deliver(f)
		}
	}
	if len(c.text.lines) != lines || c.text.prompts != prompts || c.client != client {
		c.notify()
	}
	return c.text.stop
}

// replay puts c where the console of a saved machine was, given all that its guest had sent.
func (c *console) replay(sent []byte) {
	text, frames := c.splitter.Split(sent)
	c.receive(text, nil)
	c.touched.Store(true)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.text.prompts = max(c.text.prompts, 1)
	if c.client = channel.Rejoin(frames, c); c.client != nil {
		c.session = c.client.Session()
	}
}

func (c *console) dropClient() {
	if c.client != nil {
		c.client.Close()
		c.client = nil
	}
}

func (c *console) notify() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// finish records that the machine has stopped.
func (c *console) finish(stop Stop, detail string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.text.panicked {
		stop = Panicked
	}
	c.text.flush()
	c.closeRecord()
	c.stop = &StoppedError{stop, detail}
	c.dropClient()
	c.notify()
	close(c.done)
}

// stopped returns nil while the machine runs.
func (c *console) stopped() *StoppedError {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stop
}

// agent returns nil while the shell has the console.
func (c *console) agent() *channel.Client {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.client
}

// await waits until ready, which is called with the lock held, returns true.
func (c *console) await(ctx context.Context, ready func() bool) error {
	for {
		c.mu.Lock()
		ok, stop, changed := ready(), c.stop, c.changed
		c.mu.Unlock()
		switch {
		case ok:
			return nil
		case stop != nil:
			return stop
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

const (
	ctrlC = "\x03"
	ctrlU = "\x15"
)

// attach returns the command channel, starting the agent if need be. Nothing
// is typed before a prompt has been seen, since a key would stop a boot loader.
func (c *console) attach(ctx context.Context) (*channel.Client, error) {
	select {
	case c.attaching <- struct{}{}:
		defer func() { <-c.attaching }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	var client *channel.Client
	err := c.await(ctx, func() bool { client = c.client; return client != nil || c.text.prompts > 0 })
	if err != nil {
		return nil, fmt.Errorf("waiting for the console's prompt: %w", err)
	}
	// A shell that is restarting loses the line. An agent ignores a second one.
	for client == nil {
		if c.touched.Load() {
			c.keys(ctrlU) // which clears the line, noisily
		}
		c.keys("testagent\n")
		attempt, cancel := WithTimeout(ctx, 3*time.Second)
		err := c.await(attempt, func() bool { client = c.client; return client != nil })
		cancel()
		if err != nil && (ctx.Err() != nil || c.stopped() != nil) {
			return nil, fmt.Errorf("starting testagent at the console's prompt: %w", err)
		}
	}
	return client, nil
}

// detach gives the console back to its shell.
func (c *console) detach(ctx context.Context) error {
	c.mu.Lock()
	prompts := 0
	if c.client != nil {
		prompts = c.text.prompts
		c.dropClient()
		c.keys(ctrlC)
	}
	c.mu.Unlock()
	if err := c.await(ctx, func() bool { return c.text.prompts > prompts }); err != nil {
		return fmt.Errorf("waiting for the console's prompt: %w", err)
	}
	return nil
}
