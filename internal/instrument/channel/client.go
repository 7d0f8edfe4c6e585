package channel

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
)

// MaxText is the longest shell text: the kernel's limit for one argument.
const MaxText = 128<<10 - 1

// A Client is the host's end of a session.
type Client struct {
	*Link
	version string
	done    chan struct{}

	mu   sync.Mutex
	last uint32
	jobs map[uint32]*job
}

type job struct {
	events chan Message
	over   chan struct{}
}

// Accept answers a frame of the kind Hello.
func Accept(hello Frame, w io.Writer) *Client {
	c := newClient(hello, w)
	c.Deliver(hello)
	go c.dispatch()
	return c
}

// Rejoin takes up the session of a guest that was saved between two requests,
// given all the frames that it had sent. It returns nil if there is no session.
func Rejoin(frames []Frame, w io.Writer) (c *Client) {
	for _, f := range frames {
		if f.Kind == Hello && (c == nil || f.Session != c.session) {
			c = newClient(f, w)
		}
		switch {
		case c == nil || f.Session != c.session:
		case f.Kind == ack:
			c.sent = max(c.sent, f.Seq+1)
		default:
			c.queued, c.last = max(c.queued, f.Seq+1), max(c.last, f.Job)
		}
	}
	if c != nil {
		c.claimed = c.queued
		c.acknowledge(c.claimed - 1) // the first answer may not have arrived in time to be saved
		go c.dispatch()
	}
	return c
}

func newClient(hello Frame, w io.Writer) *Client {
	return &Client{Link: NewLink(hello.Session, w), version: string(hello.Data), done: make(chan struct{}), jobs: map[uint32]*job{}}
}

// Session returns the number that the agent chose.
func (c *Client) Session() uint32 { return c.session }

func (c *Client) dispatch() {
	defer close(c.done)
	for {
		m, err := c.Receive()
		if err != nil {
			return
		}
		c.mu.Lock()
		j := c.jobs[m.Job]
		c.mu.Unlock()
		if j != nil {
			select {
			case j.events <- m:
			case <-j.over:
			}
		}
	}
}

// A Request is a job for the agent.
type Request struct {
	// Kind is one that starts a job, such as Run.
	Kind Kind
	Text string
	// Stdin may be nil for no input, and the writers nil to drop the output.
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	// Started, if set, is called once the agent has the request.
	Started func()
}

// Do carries out a request and returns its exit status. If ctx ends first, the
// job is killed. Requests may run side by side.
func (c *Client) Do(ctx context.Context, r Request) (int, error) {
	switch {
	case c.version != Version:
		return 0, fmt.Errorf("the guest speaks version %q of the command channel, and this program version %q: rebuild the image", c.version, Version)
	case len(r.Text) > MaxText:
		return 0, fmt.Errorf("the command has %d bytes, and the limit is %d", len(r.Text), MaxText)
	case strings.Contains(r.Text, "\x00"):
		return 0, fmt.Errorf("the command holds a NUL byte")
	}
	j := &job{events: make(chan Message), over: make(chan struct{})}
	c.mu.Lock()
	c.last++
	id := c.last
	c.jobs[id] = j
	c.mu.Unlock()

	taken, begun := make(chan struct{}, 1), make(chan struct{})
	go func() {
		err := c.begin(id, r)
		close(begun)
		if err == nil && r.Stdin != nil {
			c.feed(id, r.Stdin, taken, j.over)
		}
	}()
	status, err := c.collect(ctx, j, r, taken)
	close(j.over)
	c.mu.Lock()
	delete(c.jobs, id)
	c.mu.Unlock()
	if err != nil {
		go func() {
			<-begun
			_ = c.Send(Message{Kind: Kill, Job: id}) // a closed link has no jobs
		}()
	}
	return status, err
}

// begin sends the request. Its first byte says whether input will follow, which
// saves most commands a round trip.
func (c *Client) begin(id uint32, r Request) error {
	data := append([]byte{0}, r.Text...)
	if r.Stdin != nil {
		data[0] = 1
	}
	for ; len(data) > MaxData; data = data[MaxData:] {
		if err := c.Send(Message{Text, id, data[:MaxData]}); err != nil {
			return err
		}
	}
	err := c.Send(Message{r.Kind, id, data})
	if err == nil && r.Started != nil {
		r.Started()
	}
	return err
}

// feed sends input only as fast as the job reads it, so that a job that reads
// nothing holds up no other message.
func (c *Client) feed(id uint32, in io.Reader, taken, over <-chan struct{}) {
	buf := make([]byte, MaxData)
	for {
		n, err := in.Read(buf)
		if n > 0 {
			if c.Send(Message{Stdin, id, buf[:n]}) != nil {
				return
			}
			select {
			case <-taken:
			case <-over:
				return
			}
		}
		if err != nil {
			_ = c.Send(Message{Kind: Stdin, Job: id}) // collect reports a closed link
			return
		}
	}
}

func (c *Client) collect(ctx context.Context, j *job, r Request, taken chan<- struct{}) (int, error) {
	for {
		var m Message
		select {
		case m = <-j.events:
		case <-c.done:
			return 0, ErrClosed
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
		var err error
		switch {
		case m.Kind == Exit && len(m.Data) == 1:
			return int(m.Data[0]), nil
		case m.Kind == Stdout && r.Stdout != nil:
			_, err = r.Stdout.Write(m.Data)
		case m.Kind == Stderr && r.Stderr != nil:
			_, err = r.Stderr.Write(m.Data)
		case m.Kind == StdinTaken:
			select {
			case taken <- struct{}{}:
			default:
			}
		}
		if err != nil {
			return 0, err
		}
	}
}
