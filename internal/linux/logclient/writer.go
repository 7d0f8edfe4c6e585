// Package logclient talks to logd, seinit's or Android's. Each function takes
// the folder of its sockets, where "" is /dev/socket.
package logclient

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"path"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/format/relaypacket"
)

// dial connects. No later send waits longer than sendLimit.
func dial(dir, name string, kind int, sendLimit time.Duration) (fd int, err error) {
	name = path.Join(cmp.Or(dir, "/dev/socket"), name)
	if fd, err = unix.Socket(unix.AF_UNIX, kind|unix.SOCK_CLOEXEC, 0); err == nil {
		if err = unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, new(unix.NsecToTimeval(int64(sendLimit)))); err == nil {
			if err = unix.Connect(fd, &unix.SockaddrUnix{Name: name}); err == nil {
				return fd, nil
			}
		}
		_ = unix.Close(fd)
	}
	return -1, &fs.PathError{Op: "connect", Path: name, Err: err}
}

// stallLimit is how long a burst may wait for logd. Once it has been reached,
// nothing waits until logd has taken an entry again.
const stallLimit = 250 * time.Millisecond

// A Writer sends entries. The zero value is ready, and is safe for concurrent use.
type Writer struct {
	Dir string

	mu        sync.Mutex
	fd        int
	connected bool
	dropped   uint32
	wire      []byte
}

// Write sends a message, in pieces if it is long. What a stalled logd does not
// take is counted, and logd is told later. An error means that no logd was reached.
func (w *Writer) Write(e logwire.Entry) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	e.Tag, _, _ = bytes.Cut(e.Tag[:min(len(e.Tag), logwire.MaxTag)], []byte{0})
	for rest, first := e.Message, true; first || len(rest) > 0; first = false {
		n := relaypacket.Fit(rest)
		if end := bytes.LastIndexByte(rest[:n], '\n'); n < len(rest) && end >= 0 {
			n = end + 1
		}
		e.Message, rest = rest[:n], rest[n:]
		if err := w.sendCounting(&e); err != nil {
			return err
		}
	}
	return nil
}

func (w *Writer) sendCounting(e *logwire.Entry) (err error) {
	if w.dropped > 0 {
		report := logwire.DroppedEvent(w.dropped)
		report.Time, report.TID = e.Time, e.TID
		if err = w.send(&report, unix.MSG_DONTWAIT); err == nil {
			w.dropped = 0
		}
	}
	if err == nil {
		err = w.send(e, 0)
	}
	if errors.Is(err, unix.EAGAIN) {
		w.dropped++
		return nil
	}
	return err
}

// send connects anew if logd has been restarted.
func (w *Writer) send(e *logwire.Entry, flags int) (err error) {
	w.wire = e.AppendWrite(w.wire[:0])
	for fresh := false; ; {
		if !w.connected {
			if w.fd, err = dial(w.Dir, logwire.WriteSocket, unix.SOCK_DGRAM, stallLimit); err != nil {
				return err
			}
			w.connected, fresh = true, true
		}
		switch err = unix.Send(w.fd, w.wire, flags|unix.MSG_NOSIGNAL); {
		case err == nil, errors.Is(err, unix.EAGAIN):
			return err
		case errors.Is(err, unix.EINTR):
			continue
		}
		if _, w.connected = unix.Close(w.fd), false; fresh {
			return err
		}
	}
}

// Dropped returns how many entries logd has neither got nor been told of.
func (w *Writer) Dropped() uint32 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dropped
}
