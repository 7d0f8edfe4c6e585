package image

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/ext4"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

const mib = 1 << 20

func roundUp(n int64) int64 { return (n + mib - 1) / mib * mib }

// A piece is a host file that goes at an offset of the disk.
type piece struct {
	file         string
	offset, size int64
}

func (b *builder) writeDisk(ctx context.Context, file, ramdisk, seed string) error {
	pieces, err := b.loaderPieces()
	if err != nil {
		return err
	}
	table := &gpt.Table{GUID: gpt.NewGUID(seed), Entries: gpt.StandardEntries}
	if len(pieces) > 0 {
		// A whole MiB also clears U-Boot's environment, which follows it.
		last := pieces[len(pieces)-1]
		table.Entries = roundUp(last.offset + last.size)
	}
	guid := func(p board.Partition) gpt.GUID { return gpt.NewGUID(seed + p.Name) }
	trees, err := b.partitionTrees(ramdisk, guid)
	if err != nil {
		return err
	}

	end := roundUp(table.Entries + gpt.EntriesSize)
	for i, p := range b.board.Partitions {
		part := piece{offset: end, size: p.SizeMiB * mib}
		if i == len(b.board.Partitions)-1 && part.size > 0 {
			part.size = b.diskSize(end+part.size) - mib - end
		}
		if t := trees[p.Name]; t != nil {
			if part.file, part.size, err = b.fileSystem(ctx, p, t, part.size); err != nil {
				return fmt.Errorf("partition %s: %w", p.Name, err)
			}
			pieces = append(pieces, part)
		}
		table.Partitions = append(table.Partitions, gpt.Partition{Name: p.Name, GUID: guid(p), Offset: end, Size: part.size, Bootable: p.Boot})
		end += part.size
	}
	return writePieces(file, b.diskSize(end), table, pieces)
}

// diskSize adds room for the backup of the table after the partitions' end.
func (b *builder) diskSize(end int64) int64 {
	size := end + mib
	if b.board.QEMU.Disk == board.DiskSD {
		size = 1 << bits.Len64(uint64(size-1))
	}
	return size
}

// loaderPieces returns the boot loaders in the order of the disk.
func (b *builder) loaderPieces() ([]piece, error) {
	var pieces []piece
	var end int64
	byOffset := func(a, b board.Loader) int { return cmp.Compare(a.Offset, b.Offset) }
	for _, l := range slices.SortedFunc(slices.Values(b.board.Loaders), byOffset) {
		n := b.extras[loaderPath(l)]
		size, err := n.Size()
		if err != nil {
			return nil, err
		}
		if l.Offset < end {
			return nil, fmt.Errorf("loader %s at offset %d overlaps the one before, which ends at %d", l.Path, l.Offset, end)
		}
		pieces, end = append(pieces, piece{n.Source, l.Offset, size}), l.Offset+size
	}
	return pieces, nil
}

// partitionTrees shares the files out among the partitions, by name.
func (b *builder) partitionTrees(ramdisk string, guid func(board.Partition) gpt.GUID) (map[string]fstree.Tree, error) {
	// The deepest mount points take their files first, which leaves "/" last.
	partitions := slices.SortedFunc(slices.Values(b.board.Partitions), func(a, b board.Partition) int {
		return len(b.Mount) - len(a.Mount)
	})
	trees := map[string]fstree.Tree{}
	var rootUUID string
	for _, p := range partitions {
		if p.Mount != "" {
			trees[p.Name], rootUUID = b.root.Cut(p.Mount), guid(p).String()
		}
	}
	boot := b.extras.Cut("/boot")
	boot["/"+ramdiskFile] = fstree.HostFile(0o644, ramdisk)
	_, err := boot.Add("/extlinux/extlinux.conf", fstree.File(0o644, []byte(b.extlinux(rootUUID))))
	for _, p := range partitions {
		if p.Boot {
			trees[p.Name] = boot
		}
	}
	return trees, err
}

func (b *builder) extlinux(rootUUID string) string {
	lines := []string{"default seinit", "", "label seinit", "\tkernel /vmlinuz", "\tinitrd /" + ramdiskFile}
	if len(b.board.Kernel.DeviceTrees) > 0 {
		// U-Boot knows which variant of the board it is on, and picks the file.
		lines = append(lines, "\tfdtdir /dtbs/")
	}
	return strings.Join(append(lines, "\tappend "+b.cmdline(rootUUID)), "\n") + "\n"
}

// fileSystem returns a cached ext4 image of t, and its size.
func (b *builder) fileSystem(ctx context.Context, p board.Partition, t fstree.Tree, size int64) (string, int64, error) {
	digest, err := t.Digest()
	if err != nil {
		return "", 0, err
	}
	content := cache.Key(digest, fmt.Sprint(p.Name, size, p.Writable))
	opts := ext4.Options{Name: p.Name, UUID: gpt.NewGUID(content).String(), Size: size, Writable: p.Writable}
	dir, err := b.cache.Get(ctx, "ext4-"+cache.Key(b.self, content), func(dir string) error {
		return ext4.Write(ctx, filepath.Join(dir, "image"), t, opts)
	})
	if err != nil {
		return "", 0, err
	}
	file := filepath.Join(dir, "image")
	info, err := os.Stat(file)
	if err != nil {
		return "", 0, err
	}
	return file, info.Size(), nil
}

func writePieces(file string, size int64, table *gpt.Table, pieces []piece) error {
	return hosttool.Replace(file, func(disk *os.File) error {
		if err := disk.Truncate(size); err != nil {
			return err
		}
		for _, p := range pieces {
			in, err := os.Open(p.file)
			if err != nil {
				return err
			}
			err = hosttool.CopySparse(disk, p.offset, in, 0, p.size)
			in.Close()
			if err != nil {
				return err
			}
		}
		return table.Write(disk, size)
	})
}
