package channel

import (
	"errors"
	"io"
	"sync"
	"time"
)

// ErrClosed reports that the other end has gone.
var ErrClosed = errors.New("the guest's shell went away")

// A Link is one end of a session. It delivers each message once and in order,
// with one in flight in each direction, so that a slow reader slows the sender.
type Link struct {
	session uint32
	w       io.Writer
	// retry is how long the first copy of a frame is given.
	retry time.Duration

	sending sync.Mutex // held until the frame in flight is acknowledged
	sent    uint32

	mu              sync.Mutex
	queued, claimed uint32 // counts of the messages put in and taken from inbox

	inbox  chan Message
	acks   chan uint32
	closed chan struct{}
	close  func()
}

// NewLink returns a link that writes each frame to w in one call, from any
// goroutine. The frames of the other end must be passed to Deliver.
func NewLink(session uint32, w io.Writer) *Link {
	l := &Link{
		session: session, w: w, retry: time.Second,
		inbox: make(chan Message, 1), acks: make(chan uint32, 64), closed: make(chan struct{}),
	}
	l.close = sync.OnceFunc(func() { close(l.closed) })
	return l
}

// Close fails all calls of Send and Receive.
func (l *Link) Close() { l.close() }

// Send returns once the other end has taken m.
func (l *Link) Send(m Message) error {
	l.sending.Lock()
	defer l.sending.Unlock()
	seq := l.sent
	l.sent++
	frame := Frame{l.session, seq, m}.encode()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for wait := l.retry; ; {
		select {
		case <-l.closed:
			return ErrClosed
		case acked := <-l.acks:
			if acked == seq {
				return nil
			}
		case <-timer.C:
			if _, err := l.w.Write(frame); err != nil {
				l.Close()
				return ErrClosed
			}
			timer.Reset(wait)
			wait = min(2*wait, 8*l.retry)
		}
	}
}

// Receive returns the next message.
func (l *Link) Receive() (Message, error) {
	var m Message
	select {
	case m = <-l.inbox:
	case <-l.closed:
		// A command's status often arrives just before the machine stops.
		select {
		case m = <-l.inbox:
		default:
			return Message{}, ErrClosed
		}
	}
	l.mu.Lock()
	seq := l.claimed
	l.claimed++
	l.mu.Unlock()
	l.acknowledge(seq)
	return m, nil
}

// Deliver takes a frame from the line. It never waits for Receive.
func (l *Link) Deliver(f Frame) {
	if f.Session != l.session {
		return
	}
	if f.Kind == ack {
		select {
		case l.acks <- f.Seq:
		default:
		}
		return
	}
	l.mu.Lock()
	repeat := f.Seq < l.claimed
	if f.Seq == l.queued && l.queued == l.claimed {
		l.queued++
		l.inbox <- f.Message
	}
	l.mu.Unlock()
	if repeat {
		l.acknowledge(f.Seq)
	}
}

func (l *Link) acknowledge(seq uint32) {
	if _, err := l.w.Write(Frame{l.session, seq, Message{Kind: ack}}.encode()); err != nil {
		l.Close()
	}
}
