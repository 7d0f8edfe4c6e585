package disk

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/unit"
)

// AddFactory gives b a disk with one unit's files too, as `seinit flash --factory` would. key names that disk in the cache.
func (d *Disk) AddFactory(ctx context.Context, b *Built, files fstree.Tree, key string) error {
	dir, err := d.cache.Get(ctx, "unit-"+key, func(dir string) error {
		own := filepath.Join(dir, factory.Partition)
		if err := errors.Join(os.Chmod(dir, 0o700), unit.Write(ctx, own, files)); err != nil { // they may be private keys
			return err
		}
		return hosttool.Replace(filepath.Join(dir, File), func(disk *os.File) error { return d.splice(disk, b, own) })
	})
	if err != nil {
		return err
	}
	b.Disk = filepath.Join(dir, File)
	return b.readPartitions()
}

func (d *Disk) splice(disk *os.File, b *Built, partition string) error {
	common, err := os.Open(b.Disk)
	if err != nil {
		return err
	}
	defer common.Close()
	own, err := os.Open(partition)
	if err != nil {
		return err
	}
	defer own.Close()
	table, err := gpt.Read(common)
	if err != nil {
		return err
	}
	at, err := unit.Insert(table)
	if err != nil {
		return err
	}
	end := b.Partitions[len(b.Partitions)-1].End()
	size := diskSize(d.board, end+factory.Size)
	return errors.Join(
		disk.Truncate(size), hosttool.CopySparse(disk, 0, common, 0, at), hosttool.CopySparse(disk, at, own, 0, factory.Size),
		hosttool.CopySparse(disk, at+factory.Size, common, at, end-at), table.Write(disk, size),
	)
}
