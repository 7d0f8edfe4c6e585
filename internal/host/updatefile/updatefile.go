// Package updatefile makes a system update from the slot of a verified image.
package updatefile

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/hosttool"
)

// A Slot is a folder with vbmeta.img, and NAME.img for each partition that it names.
type Slot struct {
	dir string
	*avb.VBMeta
}

// Open returns the slot in dir.
func Open(dir string) (*Slot, error) {
	s := &Slot{dir: dir}
	var err error
	if s.VBMeta, err = avb.ReadFile(s.file(avb.Partition), nil); errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%s has no %s.img: it must be a folder that `seinit build --avb-key FILE --ab` wrote", dir, avb.Partition)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.file(avb.Partition), err)
	}
	return s, nil
}

func (s *Slot) file(partition string) string { return filepath.Join(s.dir, partition+".img") }

// An extent is a range of a partition's bytes.
type extent struct{ start, end int64 }

// readSparse is os.ReadFile that spends neither time nor memory on holes, which are most of a partition.
func readSparse(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	data := make(memory, size)
	return data, hosttool.CopySparse(data, 0, f, 0, size)
}

type memory []byte

func (m memory) WriteAt(p []byte, at int64) (int, error) { return copy(m[at:], p), nil }

// read returns a partition, once it has proved to be the signed one, and what a device must be sent of it.
func (s *Slot) read(name string) (data []byte, needed []extent, err error) {
	if data, err = readSparse(s.file(name)); err != nil {
		return nil, nil, err
	}
	size := int64(len(data))
	if t, ok := s.Tree(name); ok {
		// After the tree comes the partition's own vbmeta, and its footer is in the last block.
		after := t.Offset + t.TreeSize
		needed, err = []extent{{0, t.Size}, {after, after + avb.BlockSize}, {size - avb.BlockSize, size}}, t.Verify(bytes.NewReader(data))
	} else if i := slices.IndexFunc(s.Hashes, func(h avb.Hash) bool { return h.Partition == name }); i >= 0 {
		needed, err = []extent{{0, (s.Hashes[i].Size + avb.BlockSize - 1) / avb.BlockSize * avb.BlockSize}}, s.Hashes[i].Verify(bytes.NewReader(data))
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", s.file(name), err)
	}
	return data, needed, nil
}

// Write writes the update to target. With a base, it leaves out the blocks that a device running that one has.
func Write(w io.Writer, target, base *Slot, signer crypto.Signer, allow ...traits.Trait) error {
	m := &update.Manifest{VBMeta: target.Bytes, Allow: allow, Sizes: map[string]int64{}}
	if base != nil {
		if err := target.mayReplace(base, signer, allow); err != nil {
			return fmt.Errorf("a device that runs %s would refuse it: %w", base.dir, err)
		}
		m.Base, m.BaseVersion = update.Digest(base.Bytes), base.RollbackIndex
	}
	var fresh [][]byte // each chunk's new blocks
	for _, name := range append(target.Partitions(), avb.Partition) {
		data, needed, err := target.read(name)
		if err != nil {
			return err
		}
		m.Sizes[name] = int64(len(data))
		known, err := index(base, name, len(data))
		if err != nil {
			return err
		}
		for _, e := range needed {
			for at := e.start; at < e.end; at += update.ChunkSize {
				runs, blocks := known.split(data[at:min(at+update.ChunkSize, e.end)])
				m.Chunks, fresh = append(m.Chunks, update.Chunk{Partition: name, Block: at / avb.BlockSize, Runs: runs}), append(fresh, blocks)
			}
		}
	}
	if err := pack(m.Chunks, fresh); err != nil {
		return err
	}
	head, err := m.Head(signer)
	if err == nil {
		_, err = w.Write(slices.Concat(append([][]byte{head}, fresh...)...))
	}
	return err
}

// knownBlocks is a partition of the base.
type knownBlocks struct {
	data  []byte
	first map[[sha256.Size]byte]int64 // by hash, where a block is first found
}

func index(base *Slot, name string, size int) (k knownBlocks, err error) {
	if base == nil || name == avb.Partition {
		return k, nil
	}
	data, needed, err := base.read(name)
	if err == nil && (len(data) != size || needed == nil) {
		err = fmt.Errorf("%s has another layout, or was built without --ab: its %s has %d MiB, and this image's has %d", base.dir, name, len(data)>>20, size>>20)
	}
	if err != nil {
		return k, err
	}
	k = knownBlocks{data[:needed[0].end], map[[sha256.Size]byte]int64{}}
	for n := int64(len(k.data)/avb.BlockSize) - 1; n >= 0; n-- {
		k.first[sha256.Sum256(k.block(n))] = n
	}
	return k, nil
}

func (k knownBlocks) block(n int64) []byte {
	return k.data[min(n*avb.BlockSize, int64(len(k.data))):min((n+1)*avb.BlockSize, int64(len(k.data)))]
}

// split parts a chunk into runs, and returns the blocks that the base lacks.
func (k knownBlocks) split(chunk []byte) (runs []update.Run, fresh []byte) {
	blank := make([]byte, avb.BlockSize)
	for block := range slices.Chunk(chunk, avb.BlockSize) {
		var last *update.Run
		if runs != nil {
			last = &runs[len(runs)-1]
		}
		if last != nil && last.From() != update.New && bytes.Equal(k.block(last.From()+last.Blocks()), block) {
			last[0]++
			continue
		}
		// Zeros pack to nothing, where a run for each would swell the manifest.
		if k.first != nil && !bytes.Equal(block, blank) {
			if from, ok := k.first[sha256.Sum256(block)]; ok {
				runs = append(runs, update.Run{1, from})
				continue
			}
		}
		if fresh = append(fresh, block...); last != nil && last.From() == update.New {
			last[0]++
		} else {
			runs = append(runs, update.Run{1, update.New})
		}
	}
	return runs, fresh
}

// pack compresses each chunk's blocks in place.
func pack(chunks []update.Chunk, blocks [][]byte) error {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(update.ChunkSize))
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range chunks {
		group.Go(func() error {
			if blocks[i] != nil {
				blocks[i] = encoder.EncodeAll(blocks[i], nil)
				chunks[i].Packed, chunks[i].Digest = int64(len(blocks[i])), update.Digest(blocks[i])
			}
			return nil
		})
	}
	return errors.Join(group.Wait(), encoder.Close())
}
