// Package channel runs commands over a serial console that the kernel and
// other programs write to at the same time.
//
// A frame is made only of bytes above 0x7f, so a log line that lands inside one
// is told apart and taken out. Frames carry a checksum and are repeated until
// acknowledged, since a real serial line loses bytes.
package channel

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
)

const (
	// MaxData is the most that one message carries. Its frame fits in the
	// 4095 bytes of a terminal's line.
	MaxData = 2048
	// FrameEnd is the last byte of a frame. Like the first, it never occurs in
	// UTF-8.
	FrameEnd   = 0xfe
	frameStart = 0xff

	headerSize = 13
	maxEncoded = (headerSize+MaxData+crc32.Size)*4/3 + 2
)

// A Kind says what a message means.
type Kind uint8

// The host sends the kinds from Text to Kill, and the agent the others.
const (
	ack        Kind = iota
	Hello           // opens a session; the data is Version
	Text            // a leading part of the next request's data
	Run             // run shell text, and end the job when the shell exits
	RunToEOF        // as Run, but also wait until all output is closed
	WaitProp        // wait for a property: NAME=VALUE, where * is any value
	Stdin           // input; with no data, its end
	Kill            // end the job
	StdinTaken      // the job is ready for more input
	Stdout
	Stderr
	Exit // the job is over; the data is one byte of status

	// The host also sends these, which the agent of a flashed board may be too old to answer.
	Resumed    // set the clock and reseed the kernel; the data is a resume.Request in hexadecimal. It prints boot_id.
	GetProp    // print a property's value
	SetProp    // set a property: NAME=VALUE
	LastOutput // print the last lines that a service wrote
	Sync       // write what is cached to the disks
)

// The first arguments with which the agent does something other than serve.
const (
	// LogArgument has it copy the kernel's log to its output, and answer each byte of input with an empty line.
	LogArgument = "--log"
	// SuArgument has a set-user-ID copy of it become root, and run the next argument as shell text.
	SuArgument = "--su"
)

// Version names the protocol, since a flashed board may be older than its host.
const Version = "1"

// A Message belongs to one job: a command or a wait.
type Message struct {
	Kind Kind
	Job  uint32
	Data []byte
}

// A Frame is a message with its place in a session.
type Frame struct {
	Session, Seq uint32
	Message
}

// encoding is base64 with the bytes from 0x80 on as its digits.
var encoding = func() *base64.Encoding {
	var alphabet [64]byte
	for i := range alphabet {
		alphabet[i] = 0x80 + byte(i)
	}
	return base64.NewEncoding(string(alphabet[:])).WithPadding(base64.NoPadding)
}()

func (f Frame) encode() []byte {
	b := make([]byte, 0, headerSize+len(f.Data)+crc32.Size)
	b = binary.BigEndian.AppendUint32(b, f.Session)
	b = binary.BigEndian.AppendUint32(b, f.Seq)
	b = binary.BigEndian.AppendUint32(b, f.Job)
	b = append(append(b, byte(f.Kind)), f.Data...)
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
	return append(encoding.AppendEncode([]byte{frameStart}, b), FrameEnd)
}

func decode(encoded []byte) (Frame, bool) {
	b, err := encoding.AppendDecode(nil, encoded)
	end := len(b) - crc32.Size
	if err != nil || end < headerSize || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return Frame{}, false
	}
	return Frame{
		Session: binary.BigEndian.Uint32(b),
		Seq:     binary.BigEndian.Uint32(b[4:]),
		Message: Message{Job: binary.BigEndian.Uint32(b[8:]), Kind: Kind(b[12]), Data: b[headerSize:end]},
	}, true
}

// A Splitter separates a console's bytes into frames and text. Damaged and
// oversized frames are dropped. The zero value is ready for use.
type Splitter struct {
	frame   []byte
	inFrame bool
	// inLine is set inside a line of text that interrupts a frame. Such a line
	// starts with ASCII, but may go on with any UTF-8.
	inLine bool
}

// Split takes the next bytes of the stream.
func (s *Splitter) Split(p []byte) (text []byte, frames []Frame) {
	for _, c := range p {
		switch {
		case c == frameStart:
			s.frame, s.inFrame, s.inLine = s.frame[:0], true, false
		case !s.inFrame:
			text = append(text, c)
		case s.inLine || c < 0x80:
			text = append(text, c)
			s.inLine = c != '\n' && (s.inLine || c != '\r')
		case c == FrameEnd:
			if f, ok := decode(s.frame); ok {
				frames = append(frames, f)
			}
			s.inFrame = false
		default:
			s.frame = append(s.frame, c)
			s.inFrame = len(s.frame) <= maxEncoded
		}
	}
	return text, frames
}
