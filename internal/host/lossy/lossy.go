// Package lossy is a disk with a write cache and no battery, which QEMU reaches over NBD.
package lossy

import (
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
)

const sector = 512

// A File holds Size bytes of a disk.
type File struct {
	*os.File
	Size int64
}

// Files are a disk's bytes, one after the other.
type Files []File

func (all Files) each(p []byte, at int64, do func(*os.File, []byte, int64) (int, error)) (n int, err error) {
	for _, f := range all {
		if at < f.Size && n < len(p) {
			done, err := do(f.File, p[n:][:min(int64(len(p)-n), f.Size-at)], at)
			if n += done; err != nil {
				return n, err
			}
		}
		at = max(at-f.Size, 0)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// ReadAt implements io.ReaderAt.
func (all Files) ReadAt(p []byte, at int64) (int, error) { return all.each(p, at, (*os.File).ReadAt) }

// WriteAt implements io.WriterAt.
func (all Files) WriteAt(p []byte, at int64) (int, error) { return all.each(p, at, (*os.File).WriteAt) }

// Close closes every file.
func (all Files) Close() (err error) {
	for _, f := range all {
		err = errors.Join(err, f.Close())
	}
	return err
}

// A cache writes through to the files, and remembers how to undo what has not been flushed.
type cache struct {
	Files
	flushed map[int64][]byte // by offset, what each sector held at the last flush
}

func (c *cache) write(p []byte, at int64) error {
	if c.flushed == nil { // see ServeWhole
		_, err := c.WriteAt(p, at)
		return err
	}
	start := at / sector * sector
	old := make([]byte, (at+int64(len(p))+sector-1)/sector*sector-start)
	if _, err := c.ReadAt(old, start); err != nil {
		return err
	}
	for content := range slices.Chunk(old, sector) {
		if c.flushed[start] == nil {
			c.flushed[start] = content
		}
		start += sector
	}
	_, err := c.WriteAt(p, at)
	return err
}

// lose undoes all unflushed writes, or a random share of their sectors, which tears blocks and breaks their order.
func (c *cache) lose(chance *rand.Rand) error {
	if c.flushed == nil {
		return nil
	}
	share := min(1, 2*chance.Float64())
	for _, at := range slices.Sorted(maps.Keys(c.flushed)) {
		if chance.Float64() < share {
			if _, err := c.WriteAt(c.flushed[at], at); err != nil {
				return err
			}
		}
	}
	return nil
}
