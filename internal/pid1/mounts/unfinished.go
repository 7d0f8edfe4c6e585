package mounts

import (
	"fmt"
	"os"
	"strconv"

	"github.com/seinit/seinit/pkg/fstab"
)

// What a format leaves when it is cut short looks like a file system that has lost its
// superblock, and that may hold somebody's files. So a format is announced, by a mark that lies
// beyond the new file system, and the mark is withdrawn before anything is mounted.
//
// The mark is the label of a tiny file system of its own. That way mke2fs writes it: neither
// Android's policy nor ours lets init itself write to a partition.
const (
	formatBlock = 4096
	markBlocks  = 64

	// The number is the version of this layout.
	markBegun, markDone = "seinit1-begun", "seinit1-done"
)

// markAt returns the offset of the mark, which is also the size of a new ext4.
func markAt(e fstab.Entry, size int64) int64 {
	return (usable(e, size)/formatBlock - markBlocks) * formatBlock
}

func (m *Manager) mark(e fstab.Entry, size int64, label string) error {
	return m.succeed("mke2fs", "-q", "-F", "-b", strconv.Itoa(formatBlock), "-N", "16", "-O", "none", "-L", label,
		"-E", fmt.Sprint("nodiscard,offset=", markAt(e, size)), e.Device, strconv.Itoa(markBlocks))
}

// inspectEntry is inspect, with regard to the mark.
func inspectEntry(e fstab.Entry, device string) (contents, error) {
	c, err := inspect(device)
	at := markAt(e, c.size)
	// A file system that reaches over the mark's place was not made under it.
	if err != nil || !e.Formattable || !isExt(e.Type) || at <= 0 || c.blocks*c.blockSize > at || c.kind != "" && c.kind != kindExt {
		return c, err
	}
	f, err := os.Open(device)
	if err != nil {
		return c, err
	}
	defer f.Close()
	var mark contents
	superblock := make([]byte, headSize-superAt)
	if _, err := f.ReadAt(superblock, at+superAt); err != nil || !mark.readExt(superblock) || mark.label != markBegun {
		return c, nil
	}
	if c.blocks == 0 {
		return contents{size: c.size, blank: true, marked: true}, nil
	}
	// The superblock commits a format, so either that had ended, or an image has been written here since.
	c.marked = true
	return c, nil
}
