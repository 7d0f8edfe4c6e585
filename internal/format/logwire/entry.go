// Package logwire holds the formats of the log: what Android's liblog and logd
// say to each other, syslog, the kernel's records, and the text that logcat shows.
package logwire

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/relaypacket"
)

// The sockets in /dev/socket.
const (
	WriteSocket   = "logdw"
	ReadSocket    = "logdr"
	ControlSocket = "logd"
)

// Limits on an entry. What is longer is cut.
const (
	MaxTag     = 127
	MaxMessage = relaypacket.MaxLine
	// MaxPacket holds an entry in either direction.
	MaxPacket = 5 << 10
)

// A Priority is how much an entry matters.
type Priority uint8

// The priorities, with Android's numbers.
const (
	Verbose Priority = 2 + iota
	Debug
	Info
	Warn
	Error
	Fatal
	Silent
)

const priorityLetters = "??VDIWEFS"

// Letter returns the priority's initial.
func (p Priority) Letter() byte {
	if p > Silent {
		return '?'
	}
	return priorityLetters[p]
}

// ParsePriority reads an initial in either case, a word that starts with it, or a number.
func ParsePriority(word string) (p Priority, ok bool) {
	if word == "" {
		return 0, false
	}
	if n := Priority(word[0] - '0'); Verbose <= n && n < Silent {
		return n, true
	}
	i := strings.Index(priorityLetters, strings.ToUpper(word[:1]))
	return Priority(i), i >= int(Verbose)
}

// A Buffer is one of the parts into which Android divides the log.
type Buffer uint8

// The buffers, with Android's numbers.
const (
	Main Buffer = iota
	Radio
	Events
	System
	Crash
	Stats
	Security
	Kernel
)

var bufferNames = [...]string{"main", "radio", "events", "system", "crash", "stats", "security", "kernel"}

func (b Buffer) String() string { return bufferNames[b&7] }

// ParseBuffer reads a buffer's name.
func ParseBuffer(name string) (b Buffer, ok bool) {
	i := slices.Index(bufferNames[:], name)
	return Buffer(i), i >= 0
}

// Binary reports whether the buffer holds events in place of text.
func (b Buffer) Binary() bool { return b == Events || b == Stats || b == Security }

// Buffers is a set of buffers.
type Buffers uint8

// The sets that logcat has names for.
const (
	DefaultBuffers Buffers = 1<<Main | 1<<System | 1<<Crash | 1<<Kernel
	AllBuffers     Buffers = 0xff
)

// Has reports whether b is in the set.
func (s Buffers) Has(b Buffer) bool { return s>>b&1 != 0 }

// An Entry is one message. In a binary buffer, Tag is the four bytes of the
// event's number and Message its values.
type Entry struct {
	Time          int64 // in nanoseconds since 1970
	PID, TID, UID uint32
	Buffer        Buffer
	Priority      Priority
	Tag, Message  []byte
}

const (
	second           = 1e9
	eventTagSize     = 4
	writeHeaderSize  = 11
	readerHeaderSize = 28
)

var le = binary.LittleEndian

func (e *Entry) appendTime(b []byte) []byte {
	return le.AppendUint32(le.AppendUint32(b, uint32(e.Time/second)), uint32(e.Time%second))
}

func parseTime(b []byte) int64 {
	return int64(le.Uint32(b))*second + int64(min(le.Uint32(b[4:]), second-1))
}

func (e *Entry) appendPayload(b []byte) []byte {
	if e.Buffer.Binary() {
		return append(append(b, e.Tag...), e.Message...)
	}
	b = append(append(append(b, byte(e.Priority)), e.Tag...), 0)
	return append(append(b, e.Message...), 0)
}

func (e *Entry) parsePayload(b []byte) (ok bool) {
	switch {
	case e.Buffer > Kernel, len(b) < 2, e.Buffer.Binary() && len(b) < eventTagSize:
		return false
	case e.Buffer.Binary():
		e.Priority, e.Tag, e.Message = Info, b[:eventTagSize], b[eventTagSize:]
	default:
		e.Priority = Priority(b[0])
		e.Tag, e.Message, _ = bytes.Cut(b[1:], []byte{0})
		e.Message = bytes.TrimSuffix(e.Message, []byte{0})
	}
	e.clip()
	return true
}

func (e *Entry) clip() {
	e.Tag, e.Message = e.Tag[:min(len(e.Tag), MaxTag)], e.Message[:relaypacket.Fit(e.Message)]
}

// AppendWrite encodes an entry as liblog sends it, without pid and uid.
func (e *Entry) AppendWrite(b []byte) []byte {
	return e.appendPayload(e.appendTime(le.AppendUint16(append(b, byte(e.Buffer)), uint16(e.TID))))
}

// ParseWrite decodes a datagram of liblog. The entry points into b.
func ParseWrite(b []byte) (e Entry, ok bool) {
	if len(b) < writeHeaderSize {
		return e, false
	}
	e = Entry{Buffer: Buffer(b[0]), TID: uint32(le.Uint16(b[1:])), Time: parseTime(b[3:])}
	ok = e.parsePayload(b[writeHeaderSize:])
	return e, ok
}

// AppendRead encodes an entry for a reader, as Android's struct logger_entry.
func (e *Entry) AppendRead(b []byte) []byte {
	start := len(b)
	b = le.AppendUint32(le.AppendUint32(le.AppendUint16(le.AppendUint16(b, 0), readerHeaderSize), e.PID), e.TID)
	b = e.appendPayload(le.AppendUint32(le.AppendUint32(e.appendTime(b), uint32(e.Buffer)), e.UID))
	le.PutUint16(b[start:], uint16(len(b)-start-readerHeaderSize))
	return b
}

// ParseRead decodes what a reader gets. The entry points into b.
func ParseRead(b []byte) (e Entry, ok bool) {
	if len(b) < readerHeaderSize || le.Uint16(b[2:]) != readerHeaderSize || int(le.Uint16(b)) != len(b)-readerHeaderSize {
		return e, false
	}
	e = Entry{PID: le.Uint32(b[4:]), TID: le.Uint32(b[8:]), Time: parseTime(b[12:]), Buffer: Buffer(b[20]), UID: le.Uint32(b[24:])}
	ok = e.parsePayload(b[readerHeaderSize:])
	return e, ok
}
