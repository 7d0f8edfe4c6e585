package disk

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"os"
	"path/filepath"
	"slices"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/ext4"
	"github.com/seinit/seinit/internal/host/image/fat"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

const mib = 1 << 20

func roundUp(n int64) int64 { return uboot.Align(n, mib) }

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
	blank := p.Mount == "" && p.file == "" && p.tree == nil && p.Name != slots.Partition && !p.FAT
	return blank || p.HoldsData()
}

// A writer holds what the steps of Write share.
type writer struct {
	*Disk
	dir     string      // of the build
	seed    string      // of the UUIDs
	files   fstree.Tree // the extras, as they go on the disk
	cmdline string
}

// anchor names the partition by which the kernel's command line tells init its disk.
func (d *Disk) anchor() string {
	if d.AB {
		return slots.Partition
	}
	return d.board.Partitions[slices.IndexFunc(d.board.Partitions, func(p board.Partition) bool { return p.Mount == "/" })].Name
}

// Write writes the files of a build into dir, which has RootFolder already. The root's files must have their labels.
func (d *Disk) Write(ctx context.Context, dir, seed string) error {
	w := &writer{Disk: d, dir: dir, seed: seed, files: maps.Clone(d.content.Extras)}
	if d.AB {
		w.seed = d.board.Name // an update brings the command line, and leaves the table as it is
	}
	w.cmdline = d.Cmdline(w.uuid(d.anchor()).String())
	err := hosttool.Replace(filepath.Join(dir, RamdiskFile), func(f *os.File) error {
		buffer := bufio.NewWriter(f)
		return errors.Join(d.content.Ramdisk.WriteRamdisk(buffer), buffer.Flush())
	})
	if err == nil {
		err = w.writeDisk(ctx)
	}
	if err != nil {
		return err
	}
	return w.writeEmulatedTree(ctx)
}

func (d *writer) writeDisk(ctx context.Context) error {
	parts, err := d.partitions(ctx)
	if err != nil {
		return err
	}
	pieces, err := d.loaderPieces()
	if err != nil {
		return err
	}
	table := &gpt.Table{GUID: d.uuid(""), Entries: gpt.StandardEntries}
	if len(pieces) > 0 {
		// A whole MiB also clears U-Boot's environment, which follows it.
		last := pieces[len(pieces)-1]
		table.Entries = roundUp(last.offset + last.size)
	}
	end := roundUp(table.Entries + gpt.EntriesSize)
	for i, p := range parts {
		// A card may spoil all of an erase block when the power fails in a write to it.
		if d.board.HasBoot() && (p.Name == slots.Partition || i > 0 && parts[i-1].Name == slots.Partition) {
			end = uboot.Align(end, uboot.EraseBlock)
		}
		content := piece{p.file, end, p.SizeMiB * mib}
		if i == len(parts)-1 && content.size > 0 && p.file == "" {
			content.size = diskSize(d.board, end+content.size) - mib - end
		}
		if p.tree != nil {
			if content.file, content.size, err = d.fileSystem(ctx, p.Partition, p.tree, content.size); err != nil {
				return fmt.Errorf("partition %s: %w", p.Name, err)
			}
		}
		if content.file != "" {
			pieces = append(pieces, content)
		}
		table.Partitions = append(table.Partitions, gpt.Partition{
			Name: p.Name, GUID: d.uuid(p.Name), Offset: end, Size: content.size, Bootable: p.Boot, FAT: p.FAT, UserData: p.holdsData(),
		})
		end += content.size
	}
	return writePieces(filepath.Join(d.dir, File), diskSize(d.board, end), table, pieces)
}

func (d *writer) uuid(partition string) gpt.GUID { return gpt.NewGUID(d.seed + partition) }

// partitions shares the files out among the partitions, which it returns in the order of the disk.
func (d *writer) partitions(ctx context.Context) (parts []partition, err error) {
	trees, root := map[string]fstree.Tree{}, maps.Clone(d.content.Root)
	var start string
	// The deepest mount points take their files first, which leaves "/" last.
	for _, p := range slices.SortedFunc(slices.Values(d.board.Partitions), func(a, b board.Partition) int { return depth(b.Mount) - depth(a.Mount) }) {
		if p.Mount != "" {
			trees[p.Name] = root.Cut(p.Mount)
		} else if p.Boot {
			if trees[p.Name], start, err = d.fillBoot(p.Name); err != nil {
				return nil, err
			}
		}
	}
	for _, p := range d.board.Partitions {
		parts = append(parts, partition{Partition: p, tree: trees[p.Name]})
	}
	if d.signer != nil {
		if parts, err = verify(ctx, d, parts); err != nil {
			return nil, err
		}
	}
	if err = d.commandLoader(start, d.uuid(parts[0].Name).String()); err == nil && parts[0].FAT {
		parts[0].tree = maps.Clone(d.files).Cut(fatFolder)
	}
	return parts, err
}

// diskSize adds room for the backup of the table after the partitions' end.
func diskSize(b *board.Board, end int64) int64 {
	size := end + mib
	if b.QEMU.Disk == board.DiskSD {
		size = 1 << bits.Len64(uint64(size-1))
	}
	return size
}

// loaderPieces writes the boot loaders into the build, and returns them in the order of the disk.
func (d *writer) loaderPieces() ([]piece, error) {
	if err := maps.Clone(d.files).Cut(loaderFolder).Export(filepath.Join(d.dir, loaderFolder)); err != nil {
		return nil, err
	}
	var pieces []piece
	var end int64
	byOffset := func(a, b board.Loader) int { return cmp.Compare(a.Offset, b.Offset) }
	for _, l := range slices.SortedFunc(slices.Values(d.board.Loaders), byOffset) {
		size, err := d.files[loaderPath(l)].Size()
		if err != nil {
			return nil, err
		}
		if l.Offset < end {
			return nil, fmt.Errorf("loader %s at offset %d overlaps the one before, which ends at %d", l.Path, l.Offset, end)
		}
		pieces, end = append(pieces, piece{filepath.Join(d.dir, loaderPath(l)), l.Offset, size}), l.Offset+size
	}
	return pieces, nil
}

// fileSystem returns a cached image of t, and its size.
func (d *writer) fileSystem(ctx context.Context, p board.Partition, t fstree.Tree, size int64) (string, int64, error) {
	digest, err := t.Digest()
	if err != nil {
		return "", 0, err
	}
	content := cache.Key(digest, fmt.Sprint(p.Name, size, p.Writable))
	opts := ext4.Options{Name: p.Name, UUID: gpt.NewGUID(content).String(), Size: size, Writable: p.Writable}
	if d.AB && !p.Writable {
		// Every checksum depends on the UUID, so a new one would put all of them in an update.
		opts.UUID, content = gpt.NewGUID(p.Name).String(), cache.Key(content, "slot")
	}
	dir, err := d.cache.Get(ctx, "ext4-"+cache.OwnKey(content), func(dir string) error {
		if p.FAT {
			return cmp.Or(fat.Write(ctx, filepath.Join(dir, "image"), t, size), t.Unchanged())
		}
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
