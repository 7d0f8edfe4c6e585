package image

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/unit"
)

// addFactory gives a finished image a disk with one unit's files, as `seinit flash --factory` would.
func addFactory(ctx context.Context, c cache.Cache, img *Image, from string) error {
	files, err := unit.Read(from, img.Root)
	if err != nil {
		return err
	}
	digest, err := files.Digest()
	if err != nil {
		return err
	}
	img.Key = cache.Key(img.Key, digest)
	dir, err := c.Get(ctx, "unit-"+img.Key, func(dir string) error {
		own := filepath.Join(dir, factory.Partition)
		if err := errors.Join(os.Chmod(dir, 0o700), unit.Write(ctx, own, files)); err != nil { // they may be private keys
			return err
		}
		return hosttool.Replace(filepath.Join(dir, diskFile), func(disk *os.File) error { return splice(disk, img, own) })
	})
	if err != nil {
		return err
	}
	img.Disk = filepath.Join(dir, diskFile)
	return img.readPartitions()
}

func splice(disk *os.File, img *Image, partition string) error {
	common, err := os.Open(img.Disk)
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
	end := img.Partitions[len(img.Partitions)-1]
	size := diskSize(img.Board, end.Offset+end.Size+factory.Size)
	return errors.Join(
		disk.Truncate(size), hosttool.CopySparse(disk, 0, common, 0, at), hosttool.CopySparse(disk, at, own, 0, factory.Size),
		hosttool.CopySparse(disk, at+factory.Size, common, at, end.Offset+end.Size-at), table.Write(disk, size),
	)
}
