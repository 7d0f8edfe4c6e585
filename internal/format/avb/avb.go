// Package avb reads and writes the formats of Android Verified Boot 2.0: the signed
// vbmeta, the footer that points to one, and dm-verity's hash trees.
package avb

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	_ "crypto/sha256" // the hashes of algorithms
	_ "crypto/sha512"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	// MaxSize is the limit on a vbmeta, as in Android.
	MaxSize = 64 << 10
	// KeyFile is where a ramdisk holds the key that vbmeta must be signed with.
	KeyFile = "/avb/vbmeta.avbpubkey"
	// Partition is the name of the partition that holds the first vbmeta.
	Partition = "vbmeta"

	headerSize = 256
	footerSize = 64
	maxMinor   = 3
	// disabling are the flags with which a vbmeta asks that nothing be verified.
	disabling = 3
)

var be = binary.BigEndian

// A span is a part of one of the two blocks that follow the header.
type span struct{ Offset, Size uint64 }

type header struct {
	Magic                                          [4]byte
	Major, Minor                                   uint32
	AuthSize, AuxSize                              uint64
	Algorithm                                      uint32
	Hash, Signature, Key, KeyMetadata, Descriptors span
	RollbackIndex                                  uint64
	Flags, RollbackLocation                        uint32
	Release                                        [48]byte
	_                                              [80]byte
}

type footer struct {
	Magic        [4]byte
	Major, Minor uint32
	ImageSize    uint64
	VBMeta       span
	_            [28]byte
}

// An algorithm's number in the header is its place in algorithms, from 1.
type algorithm struct {
	hash crypto.Hash
	bits int
}

var algorithms = [...]algorithm{
	{crypto.SHA256, 2048}, {crypto.SHA256, 4096}, {crypto.SHA256, 8192},
	{crypto.SHA512, 2048}, {crypto.SHA512, 4096}, {crypto.SHA512, 8192},
}

// VBMeta says what the partitions of a system must hold.
type VBMeta struct {
	RollbackIndex uint64
	// Disabled asks that the partitions be used unverified.
	Disabled   bool
	Hashes     []Hash
	Trees      []Tree
	Chains     []Chain
	Properties []Property

	// Key has signed Bytes, which is the whole vbmeta. It is in the format of
	// EncodeKey, and nil if there is no signature. Whether to trust it is the caller's question.
	Key, Bytes []byte
}

// ErrAbsent says that something holds no vbmeta at all.
var ErrAbsent = errors.New("it holds no vbmeta")

// Read reads the vbmeta at the start of a partition or else, if size is not 0,
// the one that its footer points to.
func Read(r io.ReaderAt, size int64) (*VBMeta, error) {
	v, err := readAt(r, 0)
	if !errors.Is(err, ErrAbsent) || size < footerSize {
		return v, err
	}
	var f footer
	if err := binary.Read(io.NewSectionReader(r, size-footerSize, footerSize), be, &f); err != nil {
		return nil, err
	}
	switch {
	case string(f.Magic[:]) != "AVBf":
		return nil, ErrAbsent
	case f.Major > 1:
		return nil, fmt.Errorf("its footer has version %d, and only 1 is known", f.Major)
	case f.VBMeta.Offset > uint64(size):
		return nil, errors.New("its footer points past its end")
	}
	return readAt(r, int64(f.VBMeta.Offset))
}

func readAt(r io.ReaderAt, offset int64) (*VBMeta, error) {
	data := make([]byte, MaxSize)
	n, err := r.ReadAt(data, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return Parse(data[:n])
}

// Disables reports whether the vbmeta that data starts with has the flags of `fastboot --disable-verity`
// or `--disable-verification`. They are set after the signing, so nothing vouches for them.
func Disables(data []byte) bool {
	var h header
	_, err := binary.Decode(data, be, &h)
	return err == nil && bytes.HasPrefix(data, []byte("AVB0")) && h.Flags&disabling != 0
}

// Parse reads the vbmeta that data starts with, and checks its signature against the key that it carries.
func Parse(data []byte) (*VBMeta, error) {
	if !bytes.HasPrefix(data, []byte("AVB0")) {
		return nil, ErrAbsent
	}
	var h header
	if _, err := binary.Decode(data, be, &h); err != nil {
		return nil, fmt.Errorf("the vbmeta is cut short: %d bytes are less than its header", len(data))
	}
	size := headerSize + h.AuthSize + h.AuxSize
	switch {
	case h.Major != 1 || h.Minor > maxMinor:
		return nil, fmt.Errorf("the vbmeta needs version %d.%d of the format, and 1.%d is the newest known", h.Major, h.Minor, maxMinor)
	case max(h.AuthSize, h.AuxSize, size) > MaxSize:
		return nil, fmt.Errorf("the vbmeta claims more than the limit of %d KiB", MaxSize>>10)
	case size > uint64(len(data)):
		return nil, fmt.Errorf("the vbmeta is cut short: it has %d of its %d bytes", len(data), size)
	case h.Algorithm > uint32(len(algorithms)):
		return nil, fmt.Errorf("the vbmeta is signed with the unknown algorithm %d", h.Algorithm)
	}
	auth, aux := data[headerSize:][:h.AuthSize], data[headerSize+h.AuthSize:size]
	if !h.Hash.in(auth) || !h.Signature.in(auth) || !h.Key.in(aux) || !h.Descriptors.in(aux) {
		return nil, errors.New("the vbmeta's header points outside it")
	}
	v := &VBMeta{RollbackIndex: h.RollbackIndex, Disabled: h.Flags&disabling != 0, Bytes: data[:size]}
	if h.Algorithm != 0 {
		v.Key = h.Key.of(aux)
		a := algorithms[h.Algorithm-1]
		digest := sum(a.hash, data[:headerSize], aux)
		if !bytes.Equal(digest, h.Hash.of(auth)) {
			return nil, errors.New("the vbmeta has been altered: it does not match its own hash")
		}
		key, err := DecodeKey(v.Key)
		if err != nil || key.N.BitLen() != a.bits || rsa.VerifyPKCS1v15(key, a.hash, digest, h.Signature.of(auth)) != nil {
			return nil, errors.New("the vbmeta has been altered: its signature is wrong")
		}
	}
	if err := v.readDescriptors(h.Descriptors.of(aux)); err != nil {
		return nil, fmt.Errorf("the vbmeta is damaged: %w", err)
	}
	return v, nil
}

func (s span) in(block []byte) bool {
	return s.Offset <= uint64(len(block)) && s.Size <= uint64(len(block))-s.Offset
}

func (s span) of(block []byte) []byte { return block[s.Offset:][:s.Size] }

func sum(hash crypto.Hash, parts ...[]byte) []byte {
	h := hash.New()
	for _, part := range parts {
		h.Write(part)
	}
	return h.Sum(nil)
}

// SignedBy says why key, in the format of EncodeKey, has not signed v, or returns nil.
func (v *VBMeta) SignedBy(key []byte) error {
	switch {
	case v.Key == nil:
		return errors.New("the vbmeta is not signed")
	case !bytes.Equal(v.Key, key):
		return fmt.Errorf("the vbmeta is signed with the wrong key: %s, where %s is trusted", Fingerprint(v.Key), Fingerprint(key))
	}
	return nil
}

// Encode returns the vbmeta, signed with SHA-256. With a nil signer it has no signature.
func (v *VBMeta) Encode(signer crypto.Signer) ([]byte, error) {
	h := header{Magic: [4]byte([]byte("AVB0")), Major: 1, RollbackIndex: v.RollbackIndex}
	copy(h.Release[:], "seinit")
	aux := v.encodeDescriptors()
	h.Descriptors.Size = uint64(len(aux))
	if signer != nil {
		key, err := EncodeKey(signer.Public())
		if err != nil {
			return nil, err
		}
		bits := be.Uint32(key)
		h.Algorithm = map[uint32]uint32{2048: 1, 4096: 2, 8192: 3}[bits]
		h.Hash.Size = uint64(crypto.SHA256.Size())
		h.Signature, h.Key = span{h.Hash.Size, uint64(bits / 8)}, span{uint64(len(aux)), uint64(len(key))}
		aux = append(aux, key...)
	}
	aux = pad(aux, 64)
	h.AuthSize, h.AuxSize = (h.Hash.Size+h.Signature.Size+63)&^63, uint64(len(aux))
	out, _ := binary.Append(nil, be, h) // its size is fixed
	if signer != nil {
		digest := sum(crypto.SHA256, out, aux)
		signature, err := signer.Sign(nil, digest, crypto.SHA256)
		if err != nil {
			return nil, err
		}
		out = pad(append(append(out, digest...), signature...), 64)
	}
	return append(out, aux...), nil
}

// Partitions names those that v describes: first the hashed ones, then those with a tree.
func (v *VBMeta) Partitions() (names []string) {
	for _, h := range v.Hashes {
		names = append(names, h.Partition)
	}
	for _, t := range v.Trees {
		names = append(names, t.Partition)
	}
	return names
}

// Footer returns the last bytes of a partition that has a vbmeta at offset, after imageSize bytes of content.
func Footer(imageSize, offset int64, vbmeta []byte) []byte {
	out, _ := binary.Append(nil, be, footer{Magic: [4]byte([]byte("AVBf")), Major: 1, ImageSize: uint64(imageSize), VBMeta: span{uint64(offset), uint64(len(vbmeta))}})
	return out
}

func pad(data []byte, multiple int) []byte {
	return append(data, make([]byte, (multiple-len(data)%multiple)%multiple)...)
}
