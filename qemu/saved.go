package qemu

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"hash"
	"hash/crc32"
	"os"
	"path/filepath"
	"time"
)

// savedFormat is part of a saved machine's name, so that no other version reads it.
const savedFormat = "seinit-machine 2"

// The files of a saved machine. The record ends with its own checksum, and holds that of the memory.
const memoryFile, recordFile = "memory", "record"

// unfitFile stands in their place, and says why, if the boot is one that no two machines may share.
const unfitFile = "unfit"

// A savedMachine is a machine at the end of its boot.
type savedMachine struct {
	QEMU    string // its version
	Time    time.Time
	Console []byte // all that the guest had sent, frames included
	Devices []byte // QEMU's migration stream, which leaves out the memory
	Disks   []change

	MemorySize int64
	MemorySum  uint32
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func addBlock(h hash.Hash, at int64, data []byte) {
	h.Write(binary.BigEndian.AppendUint64(nil, uint64(at)))
	h.Write(data)
}

// write puts s, and a copy of the machine's memory, into a folder.
func (s *savedMachine) write(dir string, memory *os.File) error {
	info, err := memory.Stat()
	if err != nil {
		return err
	}
	copied, err := os.Create(filepath.Join(dir, memoryFile))
	if err != nil {
		return err
	}
	sum := crc32.New(castagnoli)
	err = eachBlock(memory, func(at int64, data []byte) error {
		addBlock(sum, at, data)
		_, err := copied.WriteAt(data, at)
		return err
	})
	s.MemorySize, s.MemorySum = info.Size(), sum.Sum32()
	var record bytes.Buffer
	if err := errors.Join(err, copied.Truncate(s.MemorySize), copied.Close(), gob.NewEncoder(&record).Encode(s)); err != nil {
		return err
	}
	data := binary.BigEndian.AppendUint32(record.Bytes(), crc32.Checksum(record.Bytes(), castagnoli))
	return os.WriteFile(filepath.Join(dir, recordFile), data, 0o644)
}

var errDamaged = errors.New("it is damaged")

// readSaved checks every byte of a saved machine. The caller closes its memory.
func readSaved(dir string) (s *savedMachine, memory *os.File, err error) {
	data, err := os.ReadFile(filepath.Join(dir, recordFile))
	if err != nil {
		return nil, nil, err
	}
	end := len(data) - crc32.Size
	if end < 0 || crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return nil, nil, errDamaged
	}
	if err := gob.NewDecoder(bytes.NewReader(data[:end])).Decode(&s); err != nil {
		return nil, nil, err
	}
	if memory, err = os.Open(filepath.Join(dir, memoryFile)); err != nil {
		return nil, nil, err
	}
	sum := crc32.New(castagnoli)
	err = eachBlock(memory, func(at int64, data []byte) error { addBlock(sum, at, data); return nil })
	if info, statErr := memory.Stat(); err != nil || statErr != nil || info.Size() != s.MemorySize || sum.Sum32() != s.MemorySum {
		return nil, nil, errors.Join(errDamaged, err, statErr, memory.Close())
	}
	return s, memory, nil
}
