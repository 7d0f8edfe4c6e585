package fstree

import (
	"bytes"
	"errors"
	"io"
	"path"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/u-root/u-root/pkg/cpio"
)

// WriteRamdisk writes the tree as an initramfs, which has no place for labels.
// It is not compressed: unpacking would take longer than reading does.
func (t Tree) WriteRamdisk(w io.Writer) error { return t.writeArchive(w, t.Paths()[1:]) }

// PackRamdisk is for a loader that has to hash every byte. The programs come first, compressed.
// The other files follow as they are, so that an update of one of those stays small.
func (t Tree) PackRamdisk() ([]byte, error) {
	var programs, others []string
	for _, name := range t.Paths()[1:] {
		if name != "/init" && path.Ext(name) != ".ko" {
			others = append(others, name)
			continue
		}
		for ; name != "/"; name = path.Dir(name) {
			programs = append(programs, name)
		}
	}
	slices.Sort(programs)
	var out bytes.Buffer
	packer := gzip.NewWriter(&out)
	if err := errors.Join(t.writeArchive(packer, slices.Compact(programs)), packer.Close()); err != nil {
		return nil, err
	}
	out.Write(make([]byte, -out.Len()&3)) // the kernel looks for an archive at a multiple of four
	err := t.writeArchive(&out, others)
	return out.Bytes(), err
}

func (t Tree) writeArchive(w io.Writer, names []string) error {
	archive := cpio.Newc.Writer(w)
	var records []cpio.Record
	for _, name := range names {
		n := t[name]
		data, err := n.Bytes()
		if err != nil {
			return err
		}
		records = append(records, cpio.StaticRecord(data, cpio.Info{
			Name: name[1:], Mode: uint64(n.Mode), UID: uint64(n.UID), GID: uint64(n.GID), NLink: 1,
		}))
	}
	// The kernel opens the console for init before anything is mounted. If that
	// fails, the Go runtime opens /dev/null instead, and dies without it.
	records = append(records, cpio.Directory("dev", 0o755), cpio.CharDev("dev/console", 0o600, 5, 1), cpio.CharDev("dev/null", 0o666, 1, 3))
	if err := cpio.WriteRecords(archive, records); err != nil {
		return err
	}
	return cpio.WriteTrailer(archive)
}
