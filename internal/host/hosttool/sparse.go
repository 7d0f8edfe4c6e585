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

// EachBlock calls use, in order, for each block that is not all zeros among size bytes of src, from offset from.
// Blocks lie at multiples of 64 KiB from there, and at is counted from there too.
func EachBlock(src *os.File, from, size int64, use func(at int64, data []byte) error) error {
	buf := make([]byte, max(0, min(chunk, size))) // most files are small
	for at := int64(0); at < size; at += chunk {
		if next, err := src.Seek(from+at, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) || next-from >= size {
			break
		} else if err == nil {
			at = (next - from) / chunk * chunk
		}
		n, err := src.ReadAt(buf[:min(chunk, size-at)], from+at)
		if err != nil && !errors.Is(err, io.EOF) || n == 0 {
			return err
		}
		if !bytes.Equal(buf[:n], zeros[:n]) {
			if err := use(at, buf[:n]); err != nil {
				return err
			}
		}
	}
	return nil
}

// CopySparse copies size bytes of src, from offset from, to dst at offset to.
// It skips zeros, so that range of dst must be blank.
func CopySparse(dst io.WriterAt, to int64, src *os.File, from, size int64) error {
	return EachBlock(src, from, size, func(at int64, data []byte) error {
		_, err := dst.WriteAt(data, to+at)
		return err
	})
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
