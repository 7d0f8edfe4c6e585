package mounts

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
)

const (
	kindExt  = "ext4"
	kindF2FS = "f2fs"
	kindSwap = "swap"

	headSize  = 4096
	blankSize = 1 << 20
	superAt   = 1024 // where ext4 and f2fs keep their superblock
)

var errBlank = errors.New("is blank")

// contents is what the start of a device says about it.
type contents struct {
	size    int64
	kind    string // "" if blank or unknown
	blank   bool
	reset   bool // has the mark of a factory reset
	unclean bool // was not unmounted, or has recorded errors
	sound   bool // e2fsck would read the superblock, and find nothing to do

	// For kindExt. All are zero if only a spare superblock was found.
	blockSize, blocks, reservedBlocks int64
	quota, verity, encrypt            bool
	marked                            bool // the mark of its format has yet to be withdrawn
	label                             string
}

func inspect(device string) (contents, error) {
	f, err := os.Open(device)
	if err != nil {
		return contents{}, err
	}
	defer f.Close()
	// Android's policy allows init no ioctl that would give the size.
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return contents{}, err
	}
	return identify(f, size)
}

// identify decides, among other things, whether formatting can lose anything.
//
// Android calls a device blank if its first 4 KiB are. That is also what a
// lost superblock looks like, so here the whole first MiB must be erased.
func identify(r io.ReaderAt, size int64) (contents, error) {
	c := contents{size: size}
	if size < 2*headSize {
		return c, fmt.Errorf("the device has only %d bytes", size)
	}
	head := make([]byte, headSize)
	if _, err := r.ReadAt(head, 0); err != nil {
		return c, err
	}
	c.reset = bytes.HasPrefix(head, []byte(resetMark))
	if c.readExt(head[superAt:]) {
		return c, nil
	}
	holds := func(offset int64, magic string) bool {
		got := make([]byte, len(magic))
		_, err := r.ReadAt(got, offset)
		return err == nil && string(got) == magic
	}
	const f2fsMagic, extMagic = "\x10\x20\xf5\xf2", "\x53\xef"
	switch {
	case holds(superAt, f2fsMagic):
		c.kind = kindF2FS
		return c, nil
	case holds(int64(os.Getpagesize()-len(swapMagic)), swapMagic):
		c.kind = kindSwap
		return c, nil
	case !erased(head):
		return c, nil
	}
	head = make([]byte, min(size, blankSize))
	if _, err := r.ReadAt(head, 0); err != nil {
		return c, err
	}
	switch {
	case erased(head):
		c.blank = true
	case holds(headSize+superAt, f2fsMagic):
		c.kind, c.unclean = kindF2FS, true
	// The second block group's copy, for blocks of 4, 2 and 1 KiB.
	case holds(32768*4096+56, extMagic), holds(16384*2048+56, extMagic), holds(8193*1024+56, extMagic):
		c.kind, c.unclean = kindExt, true
	}
	return c, nil
}

// erased reports whether b is all 0x00 or all 0xff, as erased flash reads.
func erased(b []byte) bool {
	return (b[0] == 0 || b[0] == 0xff) && bytes.Count(b, b[:1]) == len(b)
}

// readExt reads an ext2, ext3 or ext4 superblock.
func (c *contents) readExt(sb []byte) bool {
	const (
		stateValid, stateErrors = 1, 2
		needsRecovery, has64Bit = 0x4, 0x80     // incompatible features
		hasEncrypt              = 0x10000       // likewise
		hasQuota, hasVerity     = 0x100, 0x8000 // read-only compatible features
	)
	le := binary.LittleEndian
	if le.Uint16(sb[56:]) != 0xef53 {
		return false
	}
	state, incompat := le.Uint16(sb[58:]), le.Uint32(sb[96:])
	c.kind = kindExt
	c.unclean = state&stateValid == 0 || state&stateErrors != 0 || incompat&needsRecovery != 0
	c.sound = !c.unclean && nothingDue(sb)
	c.blockSize = 1024 << min(le.Uint32(sb[24:]), 6)
	c.blocks, c.reservedBlocks = int64(le.Uint32(sb[4:])), int64(le.Uint32(sb[8:]))
	if incompat&has64Bit != 0 {
		c.blocks |= int64(le.Uint16(sb[336:])) << 32
	}
	c.quota = le.Uint32(sb[100:])&hasQuota != 0
	c.verity = le.Uint32(sb[100:])&hasVerity != 0
	c.encrypt = incompat&hasEncrypt != 0
	label, _, _ := bytes.Cut(sb[120:136], []byte{0})
	c.label = string(label)
	return true
}

// nothingDue reports whether a superblock has its checksum, and asks for no periodic check and no clean-up.
// Without a checksum nothing shows that it is whole, so the checker runs.
func nothingDue(sb []byte) bool {
	const (
		maxMounts, interval, readOnlyFeatures, firstOrphan, errorCount, checksum = 54, 68, 100, 232, 404, 1020
		hasChecksum, hasOrphans                                                  = 0x400, 0x10000
	)
	le := binary.LittleEndian
	sum := ^crc32.Checksum(sb[:checksum], crc32.MakeTable(crc32.Castagnoli)) // ext4's is not inverted at the end
	return le.Uint32(sb[readOnlyFeatures:])&(hasChecksum|hasOrphans) == hasChecksum && le.Uint32(sb[checksum:]) == sum &&
		int16(le.Uint16(sb[maxMounts:])) <= 0 && le.Uint32(sb[interval:])|le.Uint32(sb[firstOrphan:])|le.Uint32(sb[errorCount:]) == 0
}

func isExt(fsType string) bool { return fsType == "ext4" || fsType == "ext3" || fsType == "ext2" }

// suits tells why the contents cannot be of a type. It keeps a checker away
// from what is not its own, which it would "repair" to ruin.
func (c contents) suits(fsType string) error {
	want := fsType
	if isExt(fsType) {
		want = kindExt
	}
	switch {
	case c.kind == want:
		return nil
	case want != kindExt && want != kindF2FS:
		return nil // not a type we know; the kernel decides
	case c.blank:
		return errBlank
	case c.kind != "":
		return fmt.Errorf("holds %s, not %s", c.kind, fsType)
	}
	return fmt.Errorf("is corrupt or not %s, and is left untouched", fsType)
}

// findLabel returns the device in dir that holds an ext4 with a label, or "".
func findLabel(dir, label string) string {
	nodes, _ := os.ReadDir(dir)
	for _, node := range nodes {
		if node.Type() != os.ModeDevice {
			continue
		}
		device := dir + "/" + node.Name()
		if c, err := inspect(device); err == nil && c.label == label && label != "" {
			return device
		}
	}
	return ""
}
