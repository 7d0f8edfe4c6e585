package image

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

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

// A slotWriter makes the partitions that one vbmeta covers.
type slotWriter struct {
	*builder
	dir  string
	meta avb.VBMeta
	made []partition
}

// verifiedParts returns the partitions of a verified disk, in their order.
func (b *builder) verifiedParts(ctx context.Context, dir, cmdline string, trees map[string]fstree.Tree) (parts []partition, err error) {
	w := &slotWriter{builder: b, dir: filepath.Join(dir, slotFolder)}
	root, err := tree.Open(filepath.Join(dir, rootFolder))
	if err != nil {
		return nil, err
	}
	w.meta = avb.VBMeta{RollbackIndex: b.ImageVersion(), Properties: updatefile.Properties(root, b.board.Name, b.updateKeys, b.usesFIT())}
	if err := os.Mkdir(w.dir, 0o755); err != nil {
		return nil, err
	}
	if b.usesFIT() {
		err = w.addFIT(filepath.Join(dir, ramdiskFile), cmdline)
	}
	var rest []partition
	for _, p := range b.board.Partitions {
		switch {
		case err != nil:
			return nil, err
		case p.Boot:
			err = w.addBoot(ctx, p, trees[p.Name], cmdline)
		case isVerified(p):
			err = w.addVerified(ctx, p, trees[p.Name])
		default:
			rest = append(rest, partition{Partition: p, tree: trees[p.Name]})
		}
	}
	var vbmeta []byte
	if err == nil {
		vbmeta, err = w.meta.Encode(b.signer)
	}
	if err == nil {
		err = w.add(board.Partition{Name: avb.Partition, SizeMiB: 1}, func(f *os.File) (int64, error) { n, err := f.Write(vbmeta); return int64(n), err })
	}
	if err != nil || !b.AB {
		return append(w.made, rest...), err
	}
	parts = []partition{{Partition: board.Partition{Name: slots.Partition, SizeMiB: 1}}}
	if !b.usesFIT() {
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
	file := filepath.Join(w.dir, p.Name+".img")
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

func (w *slotWriter) addFIT(ramdiskFile, cmdline string) error {
	kernel, err := os.ReadFile(w.kernel.Image)
	if err != nil {
		return err
	}
	var ramdisk []byte
	// The kernel unpacks it on a processor that it has no other use for yet.
	if w.board.QEMU.CPUs > 1 && w.kernel.Has("RD_GZIP") {
		ramdisk, err = w.ramdisk.PackRamdisk()
	} else {
		ramdisk, err = os.ReadFile(ramdiskFile)
	}
	if err != nil {
		return err
	}
	fit, err := uboot.FIT(w.board.Arch, kernel, ramdisk, cmdline, w.signer)
	if err != nil {
		return err
	}
	p := board.Partition{Name: uboot.BootPartition}
	if w.AB {
		p.SizeMiB = slotBootMiB
	}
	return w.addHashed(p, fit)
}

func (w *slotWriter) addBoot(ctx context.Context, p board.Partition, t fstree.Tree, cmdline string) error {
	if w.AB {
		script, err := uboot.SlotStarter(w.board.Arch, cmdline)
		if err != nil {
			return err
		}
		t.Remove("/extlinux")
		t[uboot.ScriptFile] = fstree.File(0o644, uboot.Script(script))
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

// addVerified lays a partition out as avbtool does: the file system, its hash tree, a vbmeta of its own, and a footer at the very end.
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
		tree := avb.NewTree(p.Name, size, w.salt(p.Name))
		end := size + tree.TreeSize
		if err := errors.Join(f.Truncate(end), hosttool.CopySparse(f, 0, content, 0, size)); err != nil {
			return 0, err
		}
		if tree.Digest, err = tree.Write(f); err != nil {
			return 0, err
		}
		w.meta.Trees = append(w.meta.Trees, tree)
		own, err := (&avb.VBMeta{Trees: []avb.Tree{tree}}).Encode(w.signer)
		if err != nil {
			return 0, err
		}
		need, footer := end+2*avb.BlockSize, avb.Footer(size, end, own)
		_, err = f.WriteAt(own, end)
		if err == nil {
			_, err = f.WriteAt(footer, cmp.Or(p.SizeMiB*mib, roundUp(need))-int64(len(footer)))
		}
		return need, err
	})
}
