package adbd

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
)

// A link carries packets to and from one host.
type link interface {
	io.Reader
	// writePacket is never called twice at once.
	writePacket(header, payload []byte) error
	// Close drops the host, and ends the reads and writes that are under way.
	io.Closer
}

// maxSignatures is how many keys a host may try.
const maxSignatures = 64

// A conn is a host on a link, from its first packet on.
type conn struct {
	*server
	link link
	name string
	// timeout is how long a packet may take, once it has begun.
	timeout time.Duration
	// trusted says that a host on this link has proved a key.
	trusted atomic.Bool
	cause   atomic.Pointer[error] // why it was dropped

	// These belong to the goroutine that reads.
	session  *session // nil until the host has proved a key
	greeting adb.Header
	token    []byte
	attempts int
	header   [adb.HeaderSize]byte
	reading  *time.Timer

	writeMu sync.Mutex
	writing *time.Timer
	scratch []byte
}

// admit adds a host. When too many have yet to prove a key it drops the oldest
// of them, as refusing the newest would let idle strangers lock the owner out.
func (s *server) admit(l link, name string, timeout time.Duration) *conn {
	c := &conn{server: s, link: l, name: name, timeout: timeout}
	c.reading = stoppedTimer(func() { c.drop(errors.New("it stalled in the middle of a packet")) })
	c.writing = stoppedTimer(func() { c.drop(errors.New("it stopped reading")) })
	s.mu.Lock()
	defer s.mu.Unlock()
	guests := slices.DeleteFunc(slices.Clone(s.conns), func(c *conn) bool {
		return c.trusted.Load() || c.name == usbName || c.cause.Load() != nil
	})
	if len(guests) >= s.guests {
		guests[0].drop(errors.New("too many hosts are waiting to authenticate"))
	}
	s.conns = append(s.conns, c)
	return c
}

func stoppedTimer(f func()) *time.Timer {
	t := time.AfterFunc(time.Hour, f)
	t.Stop()
	return t
}

// drop ends the connection. The first cause counts, and io.EOF is no fault.
func (c *conn) drop(cause error) {
	if c.cause.CompareAndSwap(nil, &cause) {
		_ = c.link.Close()
	}
}

// dropAll makes every host connect again.
func (s *server) dropAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.conns {
		c.drop(io.EOF)
	}
}

// serve returns when the host has gone or has been dropped.
func (c *conn) serve() {
	var err error
	for err == nil {
		err = c.step()
	}
	c.drop(err)
	c.reading.Stop()
	c.endSession()
	c.mu.Lock()
	c.conns = slices.DeleteFunc(c.conns, func(other *conn) bool { return other == c })
	c.mu.Unlock()
	if cause := *c.cause.Load(); !errors.Is(cause, io.EOF) {
		c.complain("dropped %s: %v", c.name, cause)
	}
}

func (c *conn) endSession() {
	if c.session != nil {
		c.session.end()
		c.session = nil
	}
}

// step reads one packet and acts on it.
func (c *conn) step() error {
	if _, err := io.ReadFull(c.link, c.header[:1]); err != nil {
		return err
	}
	c.reading.Reset(c.timeout)
	limit := adb.MinPayload
	if c.session != nil {
		limit = adb.MaxPayload
	}
	if _, err := io.ReadFull(c.link, c.header[1:]); err != nil {
		return err
	}
	h, err := adb.ParseHeader(&c.header, limit)
	if err != nil {
		return err
	}
	answered := c.session != nil && c.session.answerEarly(h)
	payload := newBuffer(int(h.Length))
	if _, err := io.ReadFull(c.link, payload); err != nil {
		return err
	}
	c.reading.Stop()

	switch {
	case h.Command == adb.Connect:
		// Over USB this is the only sign that the host's adb has started again.
		c.endSession()
		if h.Arg1 < adb.MinPayload {
			return fmt.Errorf("it takes packets of only %d bytes", h.Arg1)
		}
		c.greeting = h
		return c.challenge()
	case c.session != nil:
		return c.session.handle(h, delivery{payload, answered})
	case h.Command == adb.Auth && c.token != nil:
		return c.authenticate(h.Arg0, payload)
	case c.trusted.Load() && (h.Command == adb.Close || h.Command == adb.Okay):
		return nil // of a stream from before the host's last greeting
	}
	return fmt.Errorf("it sent %v before it had authenticated", h.Command)
}

func (c *conn) challenge() error {
	c.token = make([]byte, adb.TokenSize)
	_, _ = rand.Read(c.token) // it never fails
	return c.send(adb.Header{Command: adb.Auth, Arg0: adb.AuthToken, Checksum: adb.Checksum(c.token)}, c.token, nil)
}

func (c *conn) authenticate(step uint32, data []byte) error {
	token := c.token
	c.token = nil // one answer for each
	switch step {
	case adb.AuthPublicKey:
		// Nobody is here to ask. While the link stays, the host shows "unauthorized".
		_, comment, _ := strings.Cut(strings.TrimRight(string(data), "\x00"), " ")
		c.complain("refused %s: the key of %.64q is not in %s", c.name, comment, c.keysFile)
		return nil
	case adb.AuthSignature:
	default:
		return fmt.Errorf("it sent the unknown step %d of authentication", step)
	}
	keys := c.keys()
	i := slices.IndexFunc(keys, func(k adb.Key) bool { return k.Signed(token, data) })
	if i < 0 {
		if c.attempts++; c.attempts >= maxSignatures {
			return fmt.Errorf("it tried %d keys", c.attempts)
		}
		return c.challenge()
	}
	c.log.Printf("%s connected with the key of %q", c.name, keys[i].Comment)
	c.attempts = 0
	c.trusted.Store(true)
	c.session = newSession(c, int(min(c.greeting.Arg1, adb.MaxPayload)), c.greeting.Arg0 < adb.Version)
	banner := c.banner()
	return c.send(adb.Header{Command: adb.Connect, Arg0: adb.Version, Arg1: uint32(c.session.maxPayload), Checksum: adb.Checksum(banner)}, banner, nil)
}

// send writes a packet, unless over is closed by the time that its turn comes.
func (c *conn) send(h adb.Header, payload []byte, over <-chan struct{}) error {
	h.Length = uint32(len(payload))
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	select {
	case <-over:
		return io.ErrClosedPipe
	default:
	}
	c.scratch = h.Append(c.scratch[:0])
	c.writing.Reset(c.timeout)
	err := c.link.writePacket(c.scratch, payload)
	c.writing.Stop()
	if err != nil {
		c.drop(err)
	}
	return err
}
