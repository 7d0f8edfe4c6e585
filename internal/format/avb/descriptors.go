package avb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Hash describes a partition that is verified whole, before it is used.
type Hash struct {
	Partition, Algorithm string
	Size                 int64
	Salt, Digest         []byte
}

// A Chain leaves a partition to a vbmeta of its own, which Key must have signed.
type Chain struct {
	Partition string
	Key       []byte
	// Slotless says that the partition is one for both slots.
	Slotless bool
}

// A Property is a name and a value that the signature covers.
type Property struct{ Name, Value string }

// Property returns a property's value, or "".
func (v *VBMeta) Property(name string) string {
	if i := slices.IndexFunc(v.Properties, func(p Property) bool { return p.Name == name }); i >= 0 {
		return v.Properties[i].Value
	}
	return ""
}

// Tree returns the hash tree of a partition, which is named without its slot.
func (v *VBMeta) Tree(partition string) (Tree, bool) {
	if i := slices.IndexFunc(v.Trees, func(t Tree) bool { return t.Partition == partition }); i >= 0 {
		return v.Trees[i], true
	}
	return Tree{}, false
}

const (
	tagProperty = 0
	tagTree     = 1
	tagHash     = 2
	tagChain    = 4
)

// Each descriptor has one of these, and then the parts whose lengths it gives.
type (
	propertyFields struct{ NameSize, ValueSize uint64 }
	digestFields   struct {
		Algorithm                             [32]byte
		NameSize, SaltSize, DigestSize, Flags uint32
		_                                     [60]byte
	}
	hashFields struct {
		Size int64
		Rest digestFields
	}
	treeFields struct {
		Version                        uint32
		Size, Offset, TreeSize         int64
		DataBlock, HashBlock, FECRoots uint32
		FECOffset, FECSize             int64
		Rest                           digestFields
	}
	chainFields struct {
		RollbackLocation, NameSize, KeySize, Flags uint32
		_                                          [60]byte
	}
)

type fields interface {
	propertyFields | hashFields | treeFields | chainFields
}

// A cursor hands out the parts of one descriptor.
type cursor struct {
	rest  []byte
	short bool
}

func (c *cursor) take(n uint64) []byte {
	if n > uint64(len(c.rest)) {
		c.short, n = true, 0
	}
	part := c.rest[:n]
	c.rest = c.rest[n:]
	return part
}

func takeFields[T fields](c *cursor) (f T) {
	_, _ = binary.Decode(c.take(uint64(binary.Size(f))), be, &f) // the cursor knows if it is short
	return f
}

func (c *cursor) digest(f digestFields) Hash {
	algorithm, _, _ := bytes.Cut(f.Algorithm[:], []byte{0})
	return Hash{Algorithm: string(algorithm), Partition: string(c.take(uint64(f.NameSize))), Salt: c.take(uint64(f.SaltSize)), Digest: c.take(uint64(f.DigestSize))}
}

func (v *VBMeta) readDescriptors(data []byte) error {
	for n := 1; len(data) > 0; n++ {
		if len(data) < 16 || be.Uint64(data[8:]) > uint64(len(data)-16) {
			return fmt.Errorf("descriptor %d is cut short", n)
		}
		tag, size := be.Uint64(data), be.Uint64(data[8:])
		c := &cursor{rest: data[16:][:size]}
		err := v.readDescriptor(tag, c)
		if c.short {
			err = errors.New("it is too short for what it claims to hold")
		}
		if err != nil {
			return fmt.Errorf("descriptor %d: %w", n, err)
		}
		data = data[16+size:]
	}
	return nil
}

func (v *VBMeta) readDescriptor(tag uint64, c *cursor) error {
	switch tag {
	case tagProperty:
		f := takeFields[propertyFields](c)
		name, _, value := c.take(f.NameSize), c.take(1), c.take(f.ValueSize)
		v.Properties = append(v.Properties, Property{string(name), string(value)})
	case tagHash:
		f := takeFields[hashFields](c)
		h := c.digest(f.Rest)
		h.Size = f.Size
		v.Hashes = append(v.Hashes, h)
		return checkName(h.Partition)
	case tagTree:
		f := takeFields[treeFields](c)
		t := Tree{
			Hash: c.digest(f.Rest), Version: f.Version, Offset: f.Offset, TreeSize: f.TreeSize, DataBlock: int64(f.DataBlock), HashBlock: int64(f.HashBlock),
			FECRoots: f.FECRoots, FECOffset: f.FECOffset, FECSize: f.FECSize, AtMostOnce: f.Rest.Flags&2 != 0,
		}
		t.Size = f.Size
		v.Trees = append(v.Trees, t)
		return errors.Join(checkName(t.Partition), t.check())
	case tagChain:
		f := takeFields[chainFields](c)
		chain := Chain{string(c.take(uint64(f.NameSize))), c.take(uint64(f.KeySize)), f.Flags&1 != 0}
		v.Chains = append(v.Chains, chain)
		return checkName(chain.Partition)
	}
	return nil // the others are for the boot loader
}

// checkName keeps a name from leading out of a folder, or adding a word to a table.
func checkName(name string) error {
	if name == "" || name[0] == '.' || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' }) {
		return fmt.Errorf("%.40q is not a name", name)
	}
	return nil
}

func appendDescriptor[T fields](out []byte, tag uint64, f T, parts ...[]byte) []byte {
	body, _ := binary.Append(nil, be, f) // its size is fixed
	body = pad(append(body, slices.Concat(parts...)...), 8)
	return append(be.AppendUint64(be.AppendUint64(out, tag), uint64(len(body))), body...)
}

func (h Hash) fields() (f digestFields) {
	copy(f.Algorithm[:], h.Algorithm)
	f.NameSize, f.SaltSize, f.DigestSize = uint32(len(h.Partition)), uint32(len(h.Salt)), uint32(len(h.Digest))
	return f
}

func (v *VBMeta) encodeDescriptors() (out []byte) {
	for i, c := range v.Chains {
		out = appendDescriptor(out, tagChain, chainFields{RollbackLocation: uint32(i + 1), NameSize: uint32(len(c.Partition)), KeySize: uint32(len(c.Key))}, []byte(c.Partition), c.Key)
	}
	for _, p := range v.Properties {
		out = appendDescriptor(out, tagProperty, propertyFields{uint64(len(p.Name)), uint64(len(p.Value))}, []byte(p.Name+"\x00"+p.Value+"\x00"))
	}
	for _, h := range v.Hashes {
		out = appendDescriptor(out, tagHash, hashFields{h.Size, h.fields()}, []byte(h.Partition), h.Salt, h.Digest)
	}
	for _, t := range v.Trees {
		f := treeFields{Version: t.Version, Size: t.Size, Offset: t.Offset, TreeSize: t.TreeSize, DataBlock: uint32(t.DataBlock), HashBlock: uint32(t.HashBlock), Rest: t.fields()}
		out = appendDescriptor(out, tagTree, f, []byte(t.Partition), t.Salt, t.Digest)
	}
	return out
}
