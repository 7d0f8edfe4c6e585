package avb

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// BlockSize is that of the data and the hashes in the trees that NewTree lays out.
const BlockSize = 4096

// A Tree describes a partition whose blocks the kernel verifies as it reads them.
// Size bytes of data come first, and Digest is the hash at the root.
type Tree struct {
	Hash
	Version              uint32
	Offset, TreeSize     int64
	DataBlock, HashBlock int64
	FECRoots             uint32
	FECOffset, FECSize   int64
	AtMostOnce           bool
}

func (t Tree) check() error {
	for _, block := range []int64{t.DataBlock, t.HashBlock} {
		if block < 512 || block > 64<<10 || block&(block-1) != 0 {
			return fmt.Errorf("%d is no block size", block)
		}
	}
	if t.Size <= 0 || t.Size%t.DataBlock != 0 || t.Offset < t.Size || t.Offset%t.HashBlock != 0 || min(t.TreeSize, t.FECOffset, t.FECSize) < 0 {
		return fmt.Errorf("a tree at %d does not suit %d bytes of data", t.Offset, t.Size)
	}
	return checkName(t.Algorithm)
}

// Table returns the parameters of a dm-verity target for a device, which is "MAJOR:MINOR".
// onDamage is the kernel's word for what to do about an altered block, or "" to fail the read.
func (t Tree) Table(device, onDamage string) string {
	options := []string{"ignore_zero_blocks"}
	if onDamage != "" {
		options = append(options, onDamage)
	}
	if t.AtMostOnce {
		options = append(options, "check_at_most_once")
	}
	if t.FECSize > 0 {
		start := fmt.Sprint(t.FECOffset / t.DataBlock)
		options = append(options, "use_fec_from_device", device, "fec_roots", fmt.Sprint(t.FECRoots), "fec_blocks", start, "fec_start", start)
	}
	salt := "-"
	if len(t.Salt) > 0 {
		salt = fmt.Sprintf("%x", t.Salt)
	}
	return fmt.Sprintf("%d %s %[2]s %d %d %d %d %s %x %s %d %s",
		t.Version, device, t.DataBlock, t.HashBlock, t.Size/t.DataBlock, t.Offset/t.HashBlock, t.Algorithm, t.Digest, salt,
		len(options), strings.Join(options, " "))
}

// NewTree lays out a tree of SHA-256 hashes right after size bytes, a multiple of BlockSize. Write gives it its Digest.
func NewTree(partition string, size int64, salt []byte) Tree {
	t := Tree{Hash: Hash{Partition: partition, Algorithm: "sha256", Size: size, Salt: salt}, Version: 1, Offset: size, DataBlock: BlockSize, HashBlock: BlockSize}
	for _, level := range levels(size) {
		t.TreeSize += level
	}
	return t
}

// levels returns the size of each level of a tree, from the leaves up.
func levels(size int64) (sizes []int64) {
	for size > BlockSize {
		size = (size/BlockSize*sha256.Size + BlockSize - 1) / BlockSize * BlockSize
		sizes = append(sizes, size)
	}
	return sizes
}

// Storage is a partition, or a file that stands for one.
type Storage interface {
	io.ReaderAt
	io.WriterAt
}

// Write reads the data from s, writes the tree there, and returns the hash at its root.
func (t Tree) Write(s Storage) ([]byte, error) {
	return t.walk(s, func(hashes []byte, at int64) error {
		_, err := s.WriteAt(hashes, at)
		return err
	})
}

// Seal completes a partition of the given size as avbtool does. After its data come the tree,
// a vbmeta of its own, and at the very end a footer. It sets Digest.
func (t *Tree) Seal(s Storage, size int64, signer crypto.Signer, properties ...Property) (err error) {
	if t.Digest, err = t.Write(s); err != nil {
		return err
	}
	own, err := (&VBMeta{Trees: []Tree{*t}, Properties: properties}).Encode(signer)
	if err != nil {
		return err
	}
	end := t.Offset + t.TreeSize
	footer := Footer(t.Size, end, own)
	_, err = s.WriteAt(own, end)
	_, footerErr := s.WriteAt(footer, size-int64(len(footer)))
	return errors.Join(err, footerErr)
}

// Verify reads all of a partition that NewTree has laid out, and says where it is not what Digest stands for.
func (t Tree) Verify(r io.ReaderAt) error {
	root, err := t.walk(r, func(hashes []byte, at int64) error {
		stored := make([]byte, len(hashes))
		if _, err := r.ReadAt(stored, at); err != nil || bytes.Equal(stored, hashes) {
			return err
		}
		return fmt.Errorf("%s does not match its hash tree", t.Partition)
	})
	if err == nil && !bytes.Equal(root, t.Digest) {
		err = fmt.Errorf("the hash tree of %s is not the one that was signed", t.Partition)
	}
	return err
}

// walk hashes each level from the one below it, a block of hashes at a time, so its memory does not grow with the partition.
func (t Tree) walk(r io.ReaderAt, each func(hashes []byte, at int64) error) ([]byte, error) {
	if want := NewTree(t.Partition, t.Size, nil); t.Algorithm != want.Algorithm || t.Version != 1 || t.DataBlock != BlockSize || t.HashBlock != BlockSize || t.TreeSize != want.TreeSize {
		return nil, errors.New("only a tree of SHA-256 hashes over 4 KiB blocks can be worked out")
	}
	h, blank := sha256.New(), make([]byte, BlockSize)
	digest := func(out, block []byte) []byte {
		h.Reset()
		h.Write(t.Salt)
		h.Write(block)
		return h.Sum(out)
	}
	ofBlank := digest(nil, blank)
	buffer, hashes := make([]byte, BlockSize/sha256.Size*BlockSize), make([]byte, 0, BlockSize)
	from, size, to := int64(0), t.Size, t.Offset+t.TreeSize
	for _, level := range levels(t.Size) {
		to -= level // the root's level is stored first
		for done, at := int64(0), to; done < size; done, at = done+int64(len(buffer)), at+BlockSize {
			part := buffer[:min(int64(len(buffer)), size-done)]
			if _, err := r.ReadAt(part, from+done); err != nil {
				return nil, fmt.Errorf("read %s: %w", t.Partition, err)
			}
			hashes = hashes[:0]
			for block := range slices.Chunk(part, BlockSize) {
				if bytes.Equal(block, blank) {
					hashes = append(hashes, ofBlank...)
				} else {
					hashes = digest(hashes, block)
				}
			}
			if err := each(pad(hashes, BlockSize), at); err != nil {
				return nil, err
			}
		}
		from, size = to, level
	}
	_, err := r.ReadAt(buffer[:BlockSize], from)
	return digest(nil, buffer[:BlockSize]), err
}

// Sum returns the SHA-256 digest of the salt and of the first Size bytes of r.
func (h Hash) Sum(r io.ReaderAt) ([]byte, error) {
	digest := sha256.New()
	digest.Write(h.Salt)
	buffer := make([]byte, 512<<10) // a disk that is read with O_DIRECT has no read-ahead
	for at := int64(0); at < h.Size; at += int64(len(buffer)) {
		part := buffer[:min(int64(len(buffer)), h.Size-at)]
		if _, err := r.ReadAt(part, at); err != nil {
			return nil, fmt.Errorf("read %s: %w", h.Partition, err)
		}
		digest.Write(part)
	}
	return digest.Sum(nil), nil
}

// Verify says if a partition is not what Digest stands for.
func (h Hash) Verify(r io.ReaderAt) error {
	digest, err := h.Sum(r)
	if err == nil && !bytes.Equal(digest, h.Digest) {
		err = fmt.Errorf("%s does not match its signed hash", h.Partition)
	}
	return err
}
