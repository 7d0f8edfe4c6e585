package qemu

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/lossy"
)

// Corrupt flips the bits of one byte in a partition of the machine's disk. The machine must be off.
func (m *Machine) Corrupt(partition string, offset int64) error {
	return m.withPartition(partition, func(disk lossy.Files, p *gpt.Partition) error {
		if offset < 0 || offset >= p.Size {
			return fmt.Errorf("the partition %s has no byte at %d", partition, offset)
		}
		m.disk.changed = true
		var b [1]byte
		_, err := disk.ReadAt(b[:], p.Offset+offset)
		if err == nil {
			_, err = disk.WriteAt([]byte{^b[0]}, p.Offset+offset)
		}
		return err
	})
}

// SavePartition copies a partition of the machine's disk to a file. The machine must be off.
func (m *Machine) SavePartition(partition, file string) error {
	return m.withPartition(partition, func(disk lossy.Files, p *gpt.Partition) error {
		return hosttool.Replace(file, func(f *os.File) error {
			_, err := io.Copy(f, io.NewSectionReader(disk, p.Offset, p.Size))
			return err
		})
	})
}

func (m *Machine) withPartition(name string, use func(lossy.Files, *gpt.Partition) error) error {
	if m.disk == nil || m.Running() {
		return errors.New("this needs an emulated machine that is off")
	}
	disk, err := m.disk.open()
	if err != nil {
		return err
	}
	defer disk.Close()
	table, err := gpt.Read(disk)
	if err != nil {
		return err
	}
	if p := table.Find(name); p != nil {
		return use(disk, p)
	}
	return fmt.Errorf("the disk has no partition %s", name)
}
