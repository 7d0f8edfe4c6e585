package logd

import (
	"bufio"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/linux/atomicfile"
)

// A log file is one line, of magic and the boot's id, and then blocks. Each is a
// length, a CRC-32 and that many bytes of records. A torn block ends the file.
const (
	magic           = "seinit-log 1 "
	blockHeaderSize = 8

	currentFile  = "current"
	previousFile = "previous"
)

// A disk is the folder with the logs of this boot and the one before.
type disk struct {
	dir, bootID string
	size        int64 // of the current file's good part
}

// open makes the last boot's file the previous one. If the file is of this boot,
// logd has been restarted, and s gets its records.
func (d *disk) open(s *store) (err error) {
	name := filepath.Join(d.dir, currentFile)
	if d.size, err = load(name, d.bootID, s); err == nil {
		return nil
	}
	if err := os.Rename(name, filepath.Join(d.dir, previousFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// Not worth a wait for the disk, in the middle of the boot.
	d.size = int64(len(d.header()))
	return os.WriteFile(name, d.header(), 0o600)
}

func (d *disk) header() []byte { return []byte(magic + d.bootID + "\n") }

// load reads a file into s, and returns the size of its good part. If bootID is
// not empty, the file must be of that boot.
func load(name, bootID string, s *store) (size int64, err error) {
	f, err := os.Open(name)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	r := bufio.NewReaderSize(f, 256)
	first, _ := r.ReadSlice('\n')
	id, ok := strings.CutPrefix(strings.TrimSpace(string(first)), magic)
	if !ok || bootID != "" && id != bootID {
		return 0, fmt.Errorf("%s is empty, damaged or of a later release", name)
	}
	var header [blockHeaderSize]byte
	var block []byte
	for size = int64(len(first)); ; size += int64(len(header) + len(block)) {
		if _, err := io.ReadFull(r, header[:]); err != nil {
			return size, nil
		}
		n := le.Uint32(header[:])
		if n == 0 || n > maxBlock {
			return size, nil
		}
		block = append(block[:0], make([]byte, n)...)
		if _, err := io.ReadFull(r, block); err != nil || crc32.ChecksumIEEE(block) != le.Uint32(header[4:]) {
			return size, nil
		}
		s.restore(block)
	}
}

// maxBlock bounds what damage to one costs, and what reading one takes.
const maxBlock = 32 << 10

// writeBlocks writes records at an offset, waits for the disk, and returns where they end.
func writeBlocks(f *os.File, offset int64, data []byte) (int64, error) {
	block := make([]byte, 0, blockHeaderSize+min(len(data), maxBlock))
	for len(data) > 0 {
		n := 0
		for r := range records(data) {
			if n+len(r) > maxBlock {
				break
			}
			n += len(r)
		}
		block = append(le.AppendUint32(le.AppendUint32(block[:0], uint32(n)), crc32.ChecksumIEEE(data[:n])), data[:n]...)
		if _, err := f.WriteAt(block, offset); err != nil {
			return 0, err
		}
		offset, data = offset+int64(len(block)), data[n:]
	}
	return offset, f.Sync()
}

func (d *disk) append(data []byte) error {
	f, err := os.OpenFile(filepath.Join(d.dir, currentFile), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	end, err := writeBlocks(f, d.size, data)
	if err == nil {
		d.size = end
	}
	return err
}

// replace puts records in the place of the current file's, in one step.
func (d *disk) replace(data []byte) error {
	var end int64
	err := atomicfile.Replace(filepath.Join(d.dir, currentFile), 0o600, func(f *os.File) error {
		n, err := f.Write(d.header())
		if err == nil {
			end, err = writeBlocks(f, int64(n), data)
		}
		return err
	})
	if err == nil {
		d.size = end
	}
	return err
}
