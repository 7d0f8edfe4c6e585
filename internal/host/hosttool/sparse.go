package hosttool

import (
	"bytes"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/atomicfile"
)

const chunk = 64 << 10

var zeros [chunk]byte

// CopySparse copies size bytes of src, from offset from, to dst at offset to.
// It skips zeros, so that range of dst must be blank.
func CopySparse(dst io.WriterAt, to int64, src *os.File, from, size int64) error {
	buf := make([]byte, max(0, min(chunk, size))) // most files are small
	for at, end := from, from+size; at < end; {
		next, err := src.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || next >= end {
			break
		}
		if err == nil {
			at = next
		}
		part := buf[:min(chunk, end-at)]
		if _, err := src.ReadAt(part, at); err != nil {
			return err
		}
		if !bytes.Equal(part, zeros[:len(part)]) {
			if _, err := dst.WriteAt(part, to+at-from); err != nil {
				return err
			}
		}
		at += int64(len(part))
	}
	return nil
}

// Extract makes the file dst of size bytes of the file src, from offset from.
// A negative size means all the rest. dst appears whole or not at all.
func Extract(dst, src string, from, size int64) error {
	in, err := os.Open(src)
	if err != nil {
		return err
	}
	defer in.Close()
	if size < 0 {
		info, err := in.Stat()
		if err != nil {
			return err
		}
		size = info.Size() - from
	}
	return Replace(dst, func(out *os.File) error {
		return errors.Join(out.Truncate(size), CopySparse(out, 0, in, from, size))
	})
}

// Replace has write fill a new file, which takes the place of name once it is whole.
func Replace(name string, write func(*os.File) error) error {
	return atomicfile.ReplaceShared(name, 0o644, write)
}
