package adb

import (
	"encoding/binary"
	"io"
)

// A FrameKind says what a frame in the stream of a "shell,v2" service holds.
type FrameKind byte

// The kinds of frame.
const (
	Stdin FrameKind = iota
	Stdout
	Stderr
	Exit // one byte: the status
	CloseStdin
	WindowSize // the text ROWSxCOLUMNS,WIDTHxHEIGHT
)

// FrameHeaderSize is the length of what comes before a frame's data.
const FrameHeaderSize = 5

// RootOption is seinit's own option of the shell service. It runs one command as
// root, if `adb root` would be allowed, without dropping every client as that does.
const RootOption = "seinit_root"

// Feature is in the banner of seinit's adbd, and of no other.
const Feature = "seinit"

// AppendFrameHeader encodes the start of a frame with size bytes of data.
func AppendFrameHeader(b []byte, kind FrameKind, size int) []byte {
	return binary.LittleEndian.AppendUint32(append(b, byte(kind)), uint32(size))
}

// ReadFrame starts on the next frame. The caller must read its data to the end.
func ReadFrame(r io.Reader) (FrameKind, *io.LimitedReader, error) {
	var b [FrameHeaderSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return 0, nil, err
	}
	return FrameKind(b[0]), &io.LimitedReader{R: r, N: int64(binary.LittleEndian.Uint32(b[1:]))}, nil
}
