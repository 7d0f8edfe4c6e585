package adbd

import (
	"context"
	"io"
	"sync"
	"sync/atomic"

	"github.com/seinit/seinit/internal/format/adb"
)

// A stream is one conversation of a session. Each side sends a packet of data
// only when the other has room for it, so a stream that nobody reads holds up
// no other. One goroutine may read it while any number write.
type stream struct {
	session *session
	local   uint32
	remote  atomic.Uint32
	// ctx ends when either side closes the stream, or the session ends.
	ctx    context.Context
	hangUp context.CancelFunc

	incoming chan delivery
	packet   []byte // the one being read
	unread   []byte // the rest of it

	writeMu sync.Mutex
	turn    chan struct{}
}

// A delivery is data from the host.
type delivery struct {
	data     []byte
	answered bool // the host has been asked for the next
}

// grant lets one more packet be written.
func (st *stream) grant() {
	select {
	case st.turn <- struct{}{}:
	default:
	}
}

// fill waits for data. What the host sent before it closed the stream still counts.
func (st *stream) fill() error {
	for len(st.unread) == 0 {
		recycle(st.packet)
		st.packet = nil
		var next delivery
		select {
		case next = <-st.incoming:
			// The next packet travels while this one is put to use.
			if !next.answered {
				_ = st.send(adb.Okay, nil) // a failure ends the stream
			}
		case <-st.ctx.Done():
			select {
			case next = <-st.incoming:
			default:
				return io.EOF
			}
		}
		st.packet, st.unread = next.data, next.data
	}
	return nil
}

func (st *stream) Read(p []byte) (int, error) {
	if err := st.fill(); err != nil {
		return 0, err
	}
	n := copy(p, st.unread)
	st.unread = st.unread[n:]
	return n, nil
}

// WriteTo passes on each packet without copying it.
func (st *stream) WriteTo(w io.Writer) (total int64, err error) {
	for err == nil && st.fill() == nil {
		var n int
		n, err = w.Write(st.unread)
		st.unread, total = st.unread[n:], total+int64(n)
	}
	return total, err
}

// Write keeps p together, whoever else writes.
func (st *stream) Write(p []byte) (n int, err error) {
	st.writeMu.Lock()
	defer st.writeMu.Unlock()
	for n < len(p) {
		select {
		case <-st.turn:
		case <-st.ctx.Done():
			return n, io.ErrClosedPipe
		}
		size := min(len(p)-n, st.session.maxPayload)
		if err := st.send(adb.Write, p[n:n+size]); err != nil {
			return n, err
		}
		n += size
	}
	return n, nil
}

// pour sends what r yields until either ends or fails. If frame is set, it writes the
// header of a shell's frame into the room before each piece.
func (st *stream) pour(r io.Reader, frame func(room []byte, size int)) {
	room := 0
	if frame != nil {
		room = adb.FrameHeaderSize
	}
	// Each packet costs a round trip, so a source that fills the buffer gets a larger one.
	buf := newBuffer(smallBuffer)
	if frame == nil {
		buf = newBuffer(min(mediumBuffer, st.session.maxPayload))
	}
	defer func() { recycle(buf) }()
	for {
		n, err := r.Read(buf[room:])
		if n > 0 {
			if frame != nil {
				frame(buf[:0], n)
			}
			if _, err := st.Write(buf[:room+n]); err != nil {
				return
			}
		}
		if err != nil {
			return
		}
		if room+n == len(buf) && len(buf) < st.session.maxPayload {
			recycle(buf)
			buf = newBuffer(min(32*len(buf), st.session.maxPayload))
		}
	}
}

func (st *stream) send(command adb.Command, payload []byte) error {
	if st.ctx.Err() != nil {
		return io.ErrClosedPipe
	}
	return st.session.send(command, st.local, st.remote.Load(), payload)
}

// forget frees the stream's place, and reports whether it still had one.
func (st *stream) forget() bool {
	st.hangUp()
	st.session.streamsMu.Lock()
	defer st.session.streamsMu.Unlock()
	had := st.session.open[st.local] == st
	if had {
		delete(st.session.open, st.local)
	}
	return had
}

// Close also answers the host's own Close, as some clients wait for that.
func (st *stream) Close() error {
	if !st.forget() || st.remote.Load() == 0 {
		return nil
	}
	return st.session.send(adb.Close, st.local, st.remote.Load(), nil)
}
