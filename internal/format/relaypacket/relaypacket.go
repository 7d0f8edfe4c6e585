// Package relaypacket is what init sends to logd: the output of services, and
// the datagrams of /dev/log. Both ends come from one build.
package relaypacket

import (
	"encoding/binary"
	"unicode/utf8"
)

const (
	// MaxLine is the length at which a line is broken. It is what Android's log takes.
	MaxLine = 4068
	// MaxData and MaxName limit those fields, and MaxSize a whole packet.
	MaxData = 16 << 10
	MaxName = 255
	MaxSize = headerSize + MaxName + MaxData

	headerSize = 26
)

// A Packet is some whole lines of a service's output, or one datagram.
type Packet struct {
	Syslog   bool
	PID, UID uint32
	Time     int64  // when init read it, in nanoseconds since 1970
	Lost     uint64 // the lines of this sender that were dropped just before
	Name     string // the service's; for a datagram, its sender's SELinux context
	Data     []byte
}

// Append encodes a packet.
func (p *Packet) Append(b []byte) []byte {
	name, syslog := p.Name[:min(len(p.Name), MaxName)], byte(0)
	if p.Syslog {
		syslog = 1
	}
	le := binary.LittleEndian
	b = le.AppendUint32(le.AppendUint32(append(b, syslog, byte(len(name))), p.PID), p.UID)
	b = le.AppendUint64(le.AppendUint64(b, uint64(p.Time)), p.Lost)
	return append(append(b, name...), p.Data...)
}

// Parse decodes b into p, whose Data is then a part of b.
func (p *Packet) Parse(b []byte) (ok bool) {
	if len(b) < headerSize || len(b) < headerSize+int(b[1]) {
		return false
	}
	le, name := binary.LittleEndian, b[headerSize:headerSize+int(b[1])]
	if p.Name != string(name) { // one sender's packets then make no garbage
		p.Name = string(name)
	}
	p.Syslog, p.PID, p.UID = b[0] == 1, le.Uint32(b[2:]), le.Uint32(b[6:])
	p.Time, p.Lost, p.Data = int64(le.Uint64(b[10:])), le.Uint64(b[18:]), b[headerSize+len(name):]
	return true
}

// Fit returns how much of a line fits in MaxLine without cutting a character in two.
func Fit(line []byte) int {
	if len(line) <= MaxLine {
		return len(line)
	}
	for n := MaxLine; n > MaxLine-utf8.UTFMax; n-- {
		if utf8.RuneStart(line[n]) {
			return n
		}
	}
	return MaxLine
}
