package fstree

import (
	"io"

	"github.com/u-root/u-root/pkg/cpio"
)

// WriteRamdisk writes the tree as an initramfs, which has no place for labels.
// It is not compressed: unpacking would take longer than reading does.
func (t Tree) WriteRamdisk(w io.Writer) error {
	archive := cpio.Newc.Writer(w)
	var records []cpio.Record
	for _, name := range t.Paths()[1:] {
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
