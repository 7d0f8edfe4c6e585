package adbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
)

// A session is the streams of a host that has proved its key.
type session struct {
	*server
	conn       *conn
	maxPayload int
	checksums  bool
	ctx        context.Context
	end        context.CancelFunc

	reversesMu sync.Mutex
	reverses   map[string]*reverse // by the name of the socket

	streamsMu sync.Mutex
	open      map[uint32]*stream
	lastID    uint32
}

func newSession(c *conn, maxPayload int, checksums bool) *session {
	s := &session{server: c.server, conn: c, maxPayload: maxPayload, checksums: checksums, reverses: map[string]*reverse{}, open: map[uint32]*stream{}}
	s.ctx, s.end = context.WithCancel(context.Background())
	return s
}

func (s *session) send(command adb.Command, local, remote uint32, payload []byte) error {
	h := adb.Header{Command: command, Arg0: local, Arg1: remote}
	if s.checksums {
		h.Checksum = adb.Checksum(payload)
	}
	return s.conn.send(h, payload, s.ctx.Done())
}

func (s *session) stream(local uint32) *stream {
	s.streamsMu.Lock()
	defer s.streamsMu.Unlock()
	return s.open[local]
}

// answerEarly asks for the next packet of a stream that keeps up while this one is
// still on its way, so that the line does not rest for a round trip between the two.
func (s *session) answerEarly(h adb.Header) bool {
	if h.Command != adb.Write || h.Length <= smallBuffer {
		return false
	}
	st := s.stream(h.Arg1)
	return st != nil && h.Arg0 != 0 && h.Arg0 == st.remote.Load() && len(st.incoming) == 0 && st.send(adb.Okay, nil) == nil
}

// handle acts on a packet. An error drops the host.
func (s *session) handle(h adb.Header, p delivery) error {
	switch h.Command {
	case adb.Open:
		if h.Arg0 == 0 {
			return errors.New("it opened a stream with no number")
		}
		return s.accept(h.Arg0, strings.TrimRight(string(p.data), "\x00"))
	case adb.Okay, adb.Write, adb.Close:
	default:
		return fmt.Errorf("it sent the unknown command %v", h.Command)
	}
	st := s.stream(h.Arg1)
	if st == nil {
		// The packet has crossed our own Close.
		return nil
	}
	if h.Command == adb.Okay {
		st.remote.CompareAndSwap(0, h.Arg0) // the answer to our Open
	}
	switch {
	case h.Command == adb.Close && (h.Arg0 == 0 || h.Arg0 == st.remote.Load()):
		st.hangUp()
		go st.Close() // now, since its service may be waiting for a process that ignores the hang-up
	case h.Arg0 == 0 || h.Arg0 != st.remote.Load():
	case h.Command == adb.Okay:
		st.grant()
	default:
		return s.deliver(st, p)
	}
	return nil
}

// deliver queues data. There is room unless the host has not waited for its
// turn, and then its other streams wait too.
func (s *session) deliver(st *stream, p delivery) error {
	select {
	case st.incoming <- p:
		return nil
	default:
	}
	select {
	case st.incoming <- p:
	case <-st.ctx.Done():
	case <-time.After(s.conn.timeout):
		return errors.New("it sent data that was not asked for")
	}
	return nil
}

func (s *session) newStream(remote uint32) (*stream, error) {
	s.streamsMu.Lock()
	defer s.streamsMu.Unlock()
	if len(s.open) >= s.streams {
		return nil, fmt.Errorf("the limit is %d streams", s.streams)
	}
	for s.lastID++; s.lastID == 0 || s.open[s.lastID] != nil; {
		s.lastID++
	}
	st := &stream{session: s, local: s.lastID, incoming: make(chan delivery, 2), turn: make(chan struct{}, 1)}
	st.remote.Store(remote)
	st.ctx, st.hangUp = context.WithCancel(s.ctx)
	s.open[st.local] = st
	return st, nil
}

// accept starts the service that the host has asked for.
func (s *session) accept(remote uint32, request string) error {
	st, err := s.newStream(remote)
	if err != nil {
		s.complain("refused a stream of %s: %v", s.conn.name, err)
		return s.send(adb.Close, 0, remote, nil)
	}
	st.grant()
	go func() {
		run, err := s.findService(request)
		if err != nil {
			s.complain("refused %.100q: %v", request, err)
			st.forget()
			_ = s.send(adb.Close, 0, remote, nil) // a failure drops the host
			return
		}
		defer st.Close()
		// If this fails the service finds its stream closed, and cleans up.
		_ = s.send(adb.Okay, st.local, remote, nil)
		run(st)
	}()
	return nil
}

// dial opens a stream to a service of the host.
func (s *session) dial(request string) (*stream, error) {
	st, err := s.newStream(0)
	if err != nil {
		return nil, err
	}
	_ = s.send(adb.Open, st.local, 0, append([]byte(request), 0)) // a failure ends the session
	select {
	case <-st.turn:
		st.grant()
		return st, nil
	case <-st.ctx.Done():
		if st.remote.Load() != 0 {
			return st, nil // it has said all that it had to say
		}
		st.forget()
		return nil, io.ErrClosedPipe
	}
}
