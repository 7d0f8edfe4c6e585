package devices

import (
	"encoding/binary"
	"fmt"
	"io"
)

// partitionUUID reads the PARTUUID of a partition, numbered from 1, as the kernel
// spells it for a GPT or an MBR. It returns "" if the disk has neither.
func partitionUUID(disk io.ReaderAt, sectorSize int64, number int) string {
	const (
		protectiveType = 0xee
		uuidOffset     = 16
	)
	le := binary.LittleEndian
	var mbr [512]byte
	if _, err := disk.ReadAt(mbr[:], 0); err != nil || le.Uint16(mbr[510:]) != 0xaa55 {
		return ""
	}
	protected := false
	for entry := range 4 {
		protected = protected || mbr[446+16*entry+4] == protectiveType
	}
	if !protected {
		return fmt.Sprintf("%08x-%02x", le.Uint32(mbr[440:]), number)
	}
	var header [92]byte
	if _, err := disk.ReadAt(header[:], sectorSize); err != nil || string(header[:8]) != "EFI PART" {
		return ""
	}
	start, count, size := le.Uint64(header[72:]), le.Uint32(header[80:]), le.Uint32(header[84:])
	if number < 1 || int64(number) > int64(count) || start > 1<<40 || size > 1<<16 {
		return ""
	}
	var id [16]byte
	if _, err := disk.ReadAt(id[:], int64(start)*sectorSize+int64(number-1)*int64(size)+uuidOffset); err != nil {
		return ""
	}
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(id[:]), le.Uint16(id[4:]), le.Uint16(id[6:]), id[8:10], id[10:])
}
