package logd

import (
	"encoding/binary"
	"fmt"
	"iter"

	"github.com/seinit/seinit/internal/format/logwire"
)

// A record is an entry as memory and the disk keep it: a header, the tag and the
// message. The layout is part of the stored format.
type record []byte

// The offsets of the header's fields.
const (
	atSequence = 0  // rises by one with each record
	atTime     = 8  // in nanoseconds since 1970
	atCount    = 16 // see kind
	atPID      = 24
	atTID      = 28 // of a loss: how many of its lines the disk does not know of
	atUID      = 32
	atOwner    = 36 // a hash of who sent it, by the word of init or the kernel
	atKind     = 40
	atOrigin   = 41
	atPriority = 42
	atLength   = 43 // of the message
	atTagSize  = 45
	atBuffer   = 46 // next to the tag, so that the two form one key
	headerSize = 47

	maxRecord = headerSize + logwire.MaxTag + logwire.MaxMessage
)

type kind byte

const (
	line    kind = iota // its count is how many of the kernel's records had been read
	loss                // its count is of the lines that were dropped in its place
	cleared             // its buffer was emptied here; its count is as a line's
)

type origin byte

const (
	fromSocket origin = iota
	fromOutput        // a service's standard output and error
	fromKmsg          // a program's line in the kernel's log
	fromKernel        // the kernel's own, which may hold its addresses
)

// source is where a record comes from.
type source struct {
	origin origin
	owner  uint32
}

// sourceOf hashes a sender's identity with FNV-1a.
func sourceOf(o origin, uid uint32, name string) source {
	const basis, prime = 2166136261, 16777619
	h := ((basis^uint32(o))*prime ^ uid) * prime
	for i := range len(name) {
		h = (h ^ uint32(name[i])) * prime
	}
	return source{o, h}
}

var le = binary.LittleEndian

func appendRecord(b []byte, sequence uint64, k kind, count uint64, from source, e *logwire.Entry) []byte {
	b = le.AppendUint64(le.AppendUint64(le.AppendUint64(b, sequence), uint64(e.Time)), count)
	b = le.AppendUint32(le.AppendUint32(le.AppendUint32(le.AppendUint32(b, e.PID), e.TID), e.UID), from.owner)
	b = le.AppendUint16(append(b, byte(k), byte(from.origin), byte(e.Priority)), uint16(len(e.Message)))
	return append(append(append(b, byte(len(e.Tag)), byte(e.Buffer)), e.Tag...), e.Message...)
}

// records yields those in data, up to the first that is cut short. The caller
// may overwrite what has been yielded.
func records(data []byte) iter.Seq[record] {
	return func(yield func(record) bool) {
		for len(data) >= headerSize {
			size := headerSize + int(data[atTagSize]) + int(le.Uint16(data[atLength:]))
			if size > min(len(data), maxRecord) || !yield(data[:size]) {
				return
			}
			data = data[size:]
		}
	}
}

func (r record) sequence() uint64       { return le.Uint64(r[atSequence:]) }
func (r record) count() uint64          { return le.Uint64(r[atCount:]) }
func (r record) kind() kind             { return kind(r[atKind]) }
func (r record) origin() origin         { return origin(r[atOrigin]) }
func (r record) owner() uint32          { return le.Uint32(r[atOwner:]) }
func (r record) buffer() logwire.Buffer { return logwire.Buffer(r[atBuffer]) }
func (r record) tag() []byte            { return r[headerSize : headerSize+int(r[atTagSize])] }
func (r record) bufferAndTag() []byte   { return r[atBuffer : headerSize+int(r[atTagSize])] }
func (r record) unsaved() uint64        { return uint64(le.Uint32(r[atTID:])) }

// asLoss turns a record into the note that stands for dropped lines. That is never longer.
func (r record) asLoss(lines, unsaved uint64) record {
	r[atKind] = byte(loss)
	le.PutUint64(r[atCount:], lines)
	le.PutUint32(r[atTID:], uint32(min(unsaved, 1<<32-1)))
	le.PutUint16(r[atLength:], 0)
	return r[:headerSize+len(r.tag())]
}

var ownTag = []byte("logd")

// fields returns the entry that the record was made from. It points into r.
func (r record) fields() logwire.Entry {
	return logwire.Entry{
		Time: int64(le.Uint64(r[atTime:])), PID: le.Uint32(r[atPID:]), TID: le.Uint32(r[atTID:]), UID: le.Uint32(r[atUID:]),
		Buffer: r.buffer(), Priority: logwire.Priority(r[atPriority]), Tag: r.tag(), Message: r[headerSize+len(r.tag()):],
	}
}

// entry returns what a reader is shown.
func (r record) entry() logwire.Entry {
	e := r.fields()
	if r.kind() == loss {
		if e.Buffer.Binary() {
			e.Buffer, e.Tag = logwire.Main, ownTag
		}
		e.TID, e.Priority, e.Message = e.PID, logwire.Warn, fmt.Appendf(nil, "logd: dropped %d lines", r.count())
	}
	return e
}
