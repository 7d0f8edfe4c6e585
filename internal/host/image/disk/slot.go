package disk

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/internal/host/updatefile"
	"github.com/seinit/seinit/pkg/tree"
)

// slotFolder, in a verified build, has NAME.img for each partition of a slot.
const slotFolder = "slot"

// An update must fit the partitions of the first image, so with two slots those that a board leaves open get these sizes.
const slotRootMiB, slotOtherMiB, slotBootMiB = 256, 128, 64

func isVerified(p board.Partition) bool { return p.Mount != "" && !p.Writable }

// A slotWriter makes the partitions that one vbmeta covers.
type slotWriter struct {
	*writer
	meta avb.VBMeta
	made []partition
}

// verify turns the board's partitions into those of a verified disk.
func verify(ctx context.Context, d *writer, plain []partition) (parts []partition, err error) {
	root, err := tree.Open(filepath.Join(d.dir, RootFolder))
	if err != nil {
		return nil, err
	}
	w := &slotWriter{writer: d, meta: avb.VBMeta{
		RollbackIndex: d.ImageVersion(), Properties: updatefile.Properties(root, d.board.Name, d.updateKeys, d.usesFIT() || d.loaderVerifies),
	}}
	if err := os.Mkdir(filepath.Join(d.dir, slotFolder), 0o755); err != nil {
		return nil, err
	}
	if d.usesFIT() {
		err = w.addFIT()
	}
	var rest []partition
	for _, p := range plain {
		switch {
		case err != nil:
			return nil, err
		case p.FAT:
			parts = append(parts, p)
		case p.Boot:
			err = w.addBoot(ctx, p.Partition, p.tree)
		case isVerified(p.Partition):
			err = w.addVerified(ctx, p.Partition, p.tree)
		default:
			rest = append(rest, p)
		}
	}
	var vbmeta []byte
	if err == nil {
		vbmeta, err = w.meta.Encode(d.signer)
	}
	if err == nil {
		err = w.add(board.Partition{Name: avb.Partition, SizeMiB: 1}, func(f *os.File) (int64, error) { n, err := f.Write(vbmeta); return int64(n), err })
	}
	if err != nil || !d.AB {
		return slices.Concat(parts, w.made, rest), err
	}
	parts = append(parts, partition{Partition: board.Partition{Name: slots.Partition, SizeMiB: 1}})
	if !d.usesFIT() {
		script := fstree.New()
		script[uboot.ScriptFile] = fstree.File(0o644, uboot.Script(uboot.SlotChooser()))
		parts = append(parts, partition{Partition: board.Partition{Name: uboot.LoaderPartition, Boot: true, SizeMiB: 1}, tree: script})
	}
	for _, slot := range []slots.Slot{slots.A, slots.B} {
		for _, p := range w.made {
			p.Name, p.Boot = slot.Of(p.Name), false
			parts = append(parts, p)
		}
	}
	return append(parts, rest...), nil
}

// add makes a partition's file. fill returns the bytes that it needs.
func (w *slotWriter) add(p board.Partition, fill func(*os.File) (int64, error)) error {
	file := filepath.Join(w.dir, slotFolder, p.Name+".img")
	err := hosttool.Replace(file, func(f *os.File) error {
		need, err := fill(f)
		if p.SizeMiB = cmp.Or(p.SizeMiB, roundUp(need)/mib); err == nil && need > p.SizeMiB*mib {
			err = fmt.Errorf("it needs %d MiB, and has %d", roundUp(need)/mib, p.SizeMiB)
		}
		return cmp.Or(err, f.Truncate(p.SizeMiB*mib))
	})
	if err != nil {
		return fmt.Errorf("partition %s: %w", p.Name, err)
	}
	w.made = append(w.made, partition{Partition: p, file: file})
	return nil
}

func (w *slotWriter) salt(name string) []byte {
	salt := sha256.Sum256(fmt.Append(nil, w.board.Name, name, w.ImageVersion()))
	return salt[:]
}

// addHashed adds a partition that is verified whole.
func (w *slotWriter) addHashed(p board.Partition, data []byte) error {
	return w.add(p, func(f *os.File) (int64, error) {
		h := avb.Hash{Partition: p.Name, Algorithm: "sha256", Size: int64(len(data)), Salt: w.salt(p.Name)}
		_, err := f.Write(data)
		if err == nil {
			h.Digest, err = h.Sum(f)
		}
		w.meta.Hashes = append(w.meta.Hashes, h)
		return h.Size + 1, err // the loader reads up to the next 64 KiB
	})
}

func (w *slotWriter) addFIT() error {
	system, err := w.readSystem()
	// The kernel unpacks it on a processor that it has no other use for yet.
	if err == nil && w.board.QEMU.CPUs > 1 && w.content.Kernel.Has("RD_GZIP") {
		system.Ramdisk, err = w.content.Ramdisk.PackRamdisk()
	}
	if err != nil {
		return err
	}
	system.Trees = nil // QEMU makes it
	fit, err := system.FITPartition(w.signer)
	if err != nil {
		return err
	}
	p := board.Partition{Name: uboot.BootPartition}
	if w.AB {
		p.SizeMiB = slotBootMiB
	}
	return w.addHashed(p, fit)
}

func (w *slotWriter) addBoot(ctx context.Context, p board.Partition, t fstree.Tree) error {
	if w.AB {
		p.Name, p.SizeMiB = uboot.BootPartition, cmp.Or(p.SizeMiB, slotBootMiB)
	} else if p.SizeMiB > 1 {
		p.SizeMiB-- // for vbmeta, so that /data stays where an unverified card has it
	}
	file, _, err := w.fileSystem(ctx, p, t, 0)
	if err != nil {
		return fmt.Errorf("partition %s: %w", p.Name, err)
	}
	data, err := os.ReadFile(file)
	return cmp.Or(err, w.addHashed(p, data))
}

// addVerified adds a partition that is verified block by block.
func (w *slotWriter) addVerified(ctx context.Context, p board.Partition, t fstree.Tree) error {
	if w.AB && p.Mount == "/" {
		p.SizeMiB = cmp.Or(p.SizeMiB, slotRootMiB)
	} else if w.AB {
		p.SizeMiB = cmp.Or(p.SizeMiB, slotOtherMiB)
	}
	return w.add(p, func(f *os.File) (int64, error) {
		file, size, err := w.fileSystem(ctx, p, t, 0)
		if err != nil {
			return 0, err
		}
		content, err := os.Open(file)
		if err != nil {
			return 0, err
		}
		defer content.Close()
		if err := hosttool.CopySparse(f, 0, content, 0, size); err != nil {
			return 0, err
		}
		tree := avb.NewTree(p.Name, size, w.salt(p.Name))
		need := size + tree.TreeSize + 2*avb.BlockSize
		err = tree.Seal(f, max(p.SizeMiB*mib, roundUp(need)), w.signer)
		w.meta.Trees = append(w.meta.Trees, tree)
		return need, err
	})
}
