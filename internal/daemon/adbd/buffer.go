package adbd

import (
	"sync"

	"github.com/seinit/seinit/internal/format/adb"
)

// Clearing and collecting a fresh buffer for each packet of a transfer would cost
// as much as copying the data.
const (
	smallBuffer  = adb.MinPayload
	mediumBuffer = 128 << 10
	largeBuffer  = adb.MaxPayload
)

var (
	mediumBuffers = sync.Pool{New: func() any { return new([mediumBuffer]byte) }}
	largeBuffers  = sync.Pool{New: func() any { return new([largeBuffer]byte) }}
)

// newBuffer returns size bytes, which need not be zero.
func newBuffer(size int) []byte {
	switch {
	case size <= smallBuffer:
		return make([]byte, size)
	case size <= mediumBuffer:
		return mediumBuffers.Get().(*[mediumBuffer]byte)[:size]
	}
	return largeBuffers.Get().(*[largeBuffer]byte)[:size]
}

// recycle takes back a result of newBuffer.
func recycle(b []byte) {
	switch b = b[:cap(b)]; len(b) {
	case mediumBuffer:
		mediumBuffers.Put((*[mediumBuffer]byte)(b))
	case largeBuffer:
		largeBuffers.Put((*[largeBuffer]byte)(b))
	}
}
