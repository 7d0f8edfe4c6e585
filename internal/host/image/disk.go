package image

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/format/slots"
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

// A partition is one of the board's with its content: a finished file, a tree, or neither.
type partition struct {
	board.Partition
	file string
	tree fstree.Tree
}

// holdsData reports whether the device writes to p what flashing need not replace.
func (p partition) holdsData() bool {
	blank := p.Mount == "" && p.file == "" && p.tree == nil && p.Name != slots.Partition
	return blank || p.Writable && p.Mount != "" && !isSystemMount(p.Mount)
}

// writeDisk writes the disk of the build in dir, and its command line.
func (b *builder) writeDisk(ctx context.Context, dir, seed string) error {
	pieces, err := b.loaderPieces()
	if err != nil {
		return err
	}
	anchor := b.board.Partitions[slices.IndexFunc(b.board.Partitions, func(p board.Partition) bool { return p.Mount == "/" })].Name
	if b.AB {
		// An update brings the command line, and leaves the table as it is.
		seed, anchor = b.board.Name, slots.Partition
	}
	table := &gpt.Table{GUID: gpt.NewGUID(seed), Entries: gpt.StandardEntries}
	if len(pieces) > 0 {
		// A whole MiB also clears U-Boot's environment, which follows it.
		last := pieces[len(pieces)-1]
		table.Entries = roundUp(last.offset + last.size)
	}
	cmdline := b.cmdline(gpt.NewGUID(seed + anchor).String())
	if err := os.WriteFile(filepath.Join(dir, cmdlineFile), []byte(cmdline), 0o644); err != nil {
		return err
	}
	parts, err := b.partitions(ctx, dir, cmdline)
	if err != nil {
		return err
	}

	end := roundUp(table.Entries + gpt.EntriesSize)
	for i, p := range parts {
		content := piece{p.file, end, p.SizeMiB * mib}
		if i == len(parts)-1 && content.size > 0 && p.file == "" {
			content.size = b.diskSize(end+content.size) - mib - end
		}
		if p.tree != nil {
			if content.file, content.size, err = b.fileSystem(ctx, p.Partition, p.tree, content.size); err != nil {
				return fmt.Errorf("partition %s: %w", p.Name, err)
			}
		}
		if content.file != "" {
			pieces = append(pieces, content)
		}
		table.Partitions = append(table.Partitions, gpt.Partition{Name: p.Name, GUID: gpt.NewGUID(seed + p.Name), Offset: end, Size: content.size, Bootable: p.Boot, UserData: p.holdsData()})
		end += content.size
	}
	return writePieces(filepath.Join(dir, diskFile), b.diskSize(end), table, pieces)
}

func (b *builder) partitions(ctx context.Context, dir, cmdline string) (parts []partition, err error) {
	trees, err := b.partitionTrees(filepath.Join(dir, ramdiskFile), cmdline)
	if err != nil {
		return nil, err
	}
	if b.signer != nil {
		return b.verifiedParts(ctx, dir, cmdline, trees)
	}
	for _, p := range b.board.Partitions {
		parts = append(parts, partition{Partition: p, tree: trees[p.Name]})
	}
	return parts, nil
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
func (b *builder) partitionTrees(ramdisk, cmdline string) (map[string]fstree.Tree, error) {
	// The deepest mount points take their files first, which leaves "/" last.
	partitions := slices.SortedFunc(slices.Values(b.board.Partitions), func(a, b board.Partition) int {
		return len(b.Mount) - len(a.Mount)
	})
	trees, root := map[string]fstree.Tree{}, maps.Clone(b.root)
	for _, p := range partitions {
		if p.Mount != "" {
			trees[p.Name] = root.Cut(p.Mount)
		}
	}
	boot := maps.Clone(b.extras).Cut("/boot")
	boot["/"+ramdiskFile] = fstree.HostFile(0o644, ramdisk)
	_, err := boot.Add("/extlinux/extlinux.conf", fstree.File(0o644, []byte(b.extlinux(cmdline))))
	for _, p := range partitions {
		if p.Boot {
			trees[p.Name] = boot
		}
	}
	return trees, err
}

func (b *builder) extlinux(cmdline string) string {
	lines := []string{"default seinit", "", "label seinit", "\tkernel /vmlinuz", "\tinitrd /" + ramdiskFile}
	if len(b.board.Kernel.DeviceTrees) > 0 {
		// U-Boot knows which variant of the board it is on, and picks the file.
		lines = append(lines, "\tfdtdir /dtbs/")
	}
	return strings.Join(append(lines, "\tappend "+cmdline), "\n") + "\n"
}

// fileSystem returns a cached ext4 image of t, and its size.
func (b *builder) fileSystem(ctx context.Context, p board.Partition, t fstree.Tree, size int64) (string, int64, error) {
	digest, err := t.Digest()
	if err != nil {
		return "", 0, err
	}
	content := cache.Key(digest, fmt.Sprint(p.Name, size, p.Writable))
	opts := ext4.Options{Name: p.Name, UUID: gpt.NewGUID(content).String(), Size: size, Writable: p.Writable}
	if b.AB && !p.Writable {
		// Every checksum depends on the UUID, so a new one would put all of them in an update.
		opts.UUID, content = gpt.NewGUID(p.Name).String(), cache.Key(content, "slot")
	}
	dir, err := b.cache.Get(ctx, "ext4-"+cache.Key(b.self, content), func(dir string) error {
		return cmp.Or(ext4.Write(ctx, filepath.Join(dir, "image"), t, opts), t.Unchanged())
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
