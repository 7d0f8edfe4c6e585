// Package adb is the formats of the Android Debug Bridge: the packets between a
// host and a device, the frames of a shell, and the keys.
package adb

import (
	"encoding/binary"
	"fmt"
)

// Port is the usual TCP port of a device.
const Port = 5555

// A Command says what a packet is for. On the wire it is four letters.
type Command uint32

// The commands. Those from Open on name a stream, by the sender's number for it
// in Arg0 and the receiver's in Arg1.
const (
	Connect Command = 'C' | 'N'<<8 | 'X'<<16 | 'N'<<24 // version, largest payload; a banner
	Auth    Command = 'A' | 'U'<<8 | 'T'<<16 | 'H'<<24 // a step, below; its data
	Open    Command = 'O' | 'P'<<8 | 'E'<<16 | 'N'<<24 // the name of a service
	Okay    Command = 'O' | 'K'<<8 | 'A'<<16 | 'Y'<<24 // the receiver may send one Write
	Write   Command = 'W' | 'R'<<8 | 'T'<<16 | 'E'<<24
	Close   Command = 'C' | 'L'<<8 | 'S'<<16 | 'E'<<24
)

func (c Command) String() string {
	return fmt.Sprintf("%+q", binary.LittleEndian.AppendUint32(nil, uint32(c)))
}

// The steps of authentication.
const (
	AuthToken     = 1 // the device asks for a signature of TokenSize random bytes
	AuthSignature = 2
	AuthPublicKey = 3 // the host has no more keys, and asks the device's user to trust one
)

const (
	// Version is the first version of the protocol whose peers ignore checksums.
	Version    = 0x01000001
	HeaderSize = 24
	TokenSize  = 20
	// MinPayload is what every peer takes, and the limit until both have said more.
	MinPayload = 4096
	MaxPayload = 1 << 20
)

// A Header comes before a payload of Length bytes.
type Header struct {
	Command    Command
	Arg0, Arg1 uint32
	Length     uint32
	Checksum   uint32
}

// ParseHeader decodes a header, and refuses one whose payload is above limit.
func ParseHeader(b *[HeaderSize]byte, limit int) (Header, error) {
	word := func(i int) uint32 { return binary.LittleEndian.Uint32(b[4*i:]) }
	h := Header{Command(word(0)), word(1), word(2), word(3), word(4)}
	switch {
	case word(5) != ^word(0):
		return Header{}, fmt.Errorf("not an adb packet: it starts with %v", h.Command)
	case h.Length > uint32(limit):
		return Header{}, fmt.Errorf("a %v packet of %d bytes; the limit is %d", h.Command, h.Length, limit)
	}
	return h, nil
}

// Append encodes the header.
func (h Header) Append(b []byte) []byte {
	for _, word := range [...]uint32{uint32(h.Command), h.Arg0, h.Arg1, h.Length, h.Checksum, ^uint32(h.Command)} {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	return b
}

// Checksum is what a peer from before Version expects in a payload's header.
func Checksum(payload []byte) (sum uint32) {
	for _, b := range payload {
		sum += uint32(b)
	}
	return sum
}
