// Package subcontext runs the commands of vendor rc files in a process of their
// own, in the vendor_init domain, so that they have only the vendor's rights.
package subcontext

import (
	"encoding/binary"
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

const (
	// Context is the subprocess's.
	Context = "u:r:vendor_init:s0"
	// Argument makes init's program the subprocess. The context and a descriptor's number follow it.
	Argument = "subcontext"

	maxMessage = 64 << 20
)

// An answer is one of these words, and after a failure its text.
const (
	succeeded = "ok"
	failed    = "failed"
	absent    = "absent" // failed for want of a file
)

// link is one end of a stream socket. It does nothing but read and write, as
// Android's policy gives vendor_init no other right to it.
type link int

func (l link) Read(p []byte) (int, error) {
	for {
		switch n, err := unix.Read(int(l), p); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return 0, err
		case n == 0:
			return 0, io.EOF
		default:
			return n, nil
		}
	}
}

// send writes words: the length of them all, then each after its own length.
func (l link) send(words ...string) error {
	data := make([]byte, 4)
	for _, w := range words {
		data = append(binary.LittleEndian.AppendUint32(data, uint32(len(w))), w...)
	}
	binary.LittleEndian.PutUint32(data, uint32(len(data)-4))
	for len(data) > 0 {
		n, err := unix.SendmsgN(int(l), data, nil, nil, unix.MSG_NOSIGNAL)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		data = data[max(n, 0):]
	}
	return nil
}

var errMalformed = errors.New("malformed message")

// receive reads what send wrote, which is at least one word.
func (l link) receive() (words []string, err error) {
	var head [4]byte
	if _, err := io.ReadFull(l, head[:]); err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(head[:])
	if size == 0 || size > maxMessage {
		return nil, errMalformed
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(l, data); err != nil {
		return nil, err
	}
	for len(data) > 0 {
		if len(data) < 4 || uint64(binary.LittleEndian.Uint32(data)) > uint64(len(data)-4) {
			return nil, errMalformed
		}
		end := 4 + binary.LittleEndian.Uint32(data)
		words, data = append(words, string(data[4:end])), data[end:]
	}
	return words, nil
}
