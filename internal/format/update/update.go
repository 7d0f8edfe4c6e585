// Package update is the format of a system update: a signed manifest, and then the
// packed chunks that it lists. docs/updates.md describes it.
package update

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/traits"
)

const (
	// Magic is how every update begins, and then comes the version of the format.
	Magic  = "seinit-update "
	format = Magic + "1\n"

	// ChunkBlocks is the most blocks in one chunk, which bounds the memory that an install takes.
	ChunkBlocks = 256
	// ChunkSize is that in bytes.
	ChunkSize = ChunkBlocks * avb.BlockSize

	maxManifest = 4 << 20
	maxPacked   = ChunkSize + ChunkSize/8

	// BoardProperty, in a vbmeta, names the board that the system is for.
	BoardProperty = "seinit.board"
	// ProductProperty names its product, if that has a name.
	ProductProperty = "seinit.product"
	// KeyFile is where a system holds its boot key, by which it knows its own vbmeta.
	KeyFile = "/system/etc/security/update.avbpubkey"
)

// A Manifest says how to make a slot.
type Manifest struct {
	// VBMeta is the new slot's. It gives the board, the version and what each partition must come to hold.
	VBMeta []byte
	// Base, in a delta, is the Digest of the vbmeta of the system that blocks are copied from.
	Base        []byte `json:",omitempty"`
	BaseVersion uint64 `json:",omitempty"`
	// Allow lists the traits that a device may lose by this update.
	Allow traits.Set `json:",omitempty"`
	// Sizes has the size of each partition, by its name without a slot.
	Sizes  map[string]int64
	Chunks []Chunk
}

// A Chunk is some neighbouring blocks of a partition. Hash trees are left out, as the device can work them out.
type Chunk struct {
	Partition string
	Block     int64
	Runs      []Run
	// Packed is the size of the chunk's new blocks in the file, as one zstd frame, and Digest is their hash there.
	Packed int64  `json:",omitempty"`
	Digest []byte `json:",omitempty"`
}

// A Run is a number of blocks, and the block of the base's partition at which to find them, or New.
type Run [2]int64

// New stands in a Run for blocks that the file holds.
const New = -1

// Blocks returns the run's length.
func (r Run) Blocks() int64 { return r[0] }

// From returns its source.
func (r Run) From() int64 { return r[1] }

// Size returns the bytes that a chunk fills.
func (c Chunk) Size() (n int64) {
	for _, r := range c.Runs {
		n += r.Blocks() * avb.BlockSize
	}
	return n
}

// Digest is the hash that the format uses.
func Digest(data []byte) []byte { sum := sha256.Sum256(data); return sum[:] }

// Head returns all of the file that comes before the chunks.
func (m *Manifest) Head(signer crypto.Signer) ([]byte, error) {
	key, err := avb.EncodeKey(signer.Public())
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(m)
	if err == nil && len(text) > maxManifest {
		err = fmt.Errorf("the update's manifest is over the limit of %d MiB", maxManifest>>20)
	}
	if err != nil {
		return nil, err
	}
	head := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte(format), uint32(len(key))), uint32(len(text)))
	head = append(append(head, key...), text...)
	signature, err := signer.Sign(nil, Digest(head), crypto.SHA256)
	return append(head, signature...), err
}

// ReadHead reads up to the first chunk, and returns the manifest if a key with one of
// those KeyIDs has signed it. With none, it is enough that the update is as its own key signed it.
func ReadHead(r io.Reader, trusted ...string) (*Manifest, error) {
	var err error
	var head bytes.Buffer
	take := func(n int) []byte {
		start := head.Len()
		if err == nil {
			_, err = io.CopyN(&head, r, int64(n))
		}
		return head.Bytes()[start:]
	}
	if start := string(take(len(format))); (err == nil || errors.Is(err, io.EOF)) && !strings.HasPrefix(start, Magic) {
		return nil, errNoUpdate
	} else if err == nil && start != format {
		return nil, fmt.Errorf("the update has the format %q, which this system does not know", strings.TrimSpace(start))
	}
	var sizes struct{ Key, Manifest uint32 }
	if _, short := binary.Decode(take(8), binary.BigEndian, &sizes); short == nil && max(sizes.Key, sizes.Manifest) > maxManifest {
		return nil, fmt.Errorf("the update's manifest is over the limit of %d MiB", maxManifest>>20)
	}
	theirs := take(int(sizes.Key))
	if err == nil && trusted != nil && !slices.Contains(trusted, KeyID(theirs)) {
		return nil, WrongKeyError{KeyID(theirs), trusted}
	}
	public, badKey := avb.DecodeKey(theirs)
	if err == nil && badKey != nil {
		return nil, fmt.Errorf("the update's key: %w", badKey)
	} else if err != nil {
		return nil, shortened(err)
	}
	text := take(int(sizes.Manifest))
	digest := Digest(head.Bytes())
	signature := take(public.Size())
	if err != nil {
		return nil, shortened(err)
	}
	if rsa.VerifyPKCS1v15(public, crypto.SHA256, digest, signature) != nil {
		return nil, errors.New("the update has been altered: its signature is wrong")
	}
	m := new(Manifest)
	if err := json.Unmarshal(text, m); err != nil {
		return nil, fmt.Errorf("the update's manifest: %w", err)
	}
	return m, m.check()
}

var errNoUpdate = errors.New("it is not an update that `seinit ota` made")

// ErrCutShort is the error of a file that ends early.
var ErrCutShort = errors.New("the update is cut short")

func shortened(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrCutShort
	}
	return err
}

// PackedSize returns the bytes that some chunks take in the file.
func PackedSize(chunks []Chunk) (size int64) {
	for _, c := range chunks {
		size += c.Packed
	}
	return size
}

// Workers is the number of chunks that ReadChunks has in memory at once.
const Workers = 3

// ReadChunks reads some chunks from r, and hands use those that are the signed ones, side by side.
// Each call has the number of its worker, and may not keep packed.
func ReadChunks(r io.Reader, chunks []Chunk, use func(worker int, c Chunk, packed []byte) error) error {
	var reading sync.Mutex
	group, ctx := errgroup.WithContext(context.Background())
	next := func(buffer []byte) (c Chunk, ok bool, err error) {
		reading.Lock()
		defer reading.Unlock()
		if len(chunks) == 0 || ctx.Err() != nil {
			return c, false, nil
		}
		c, chunks = chunks[0], chunks[1:]
		if _, err = io.ReadFull(r, buffer[:c.Packed]); err != nil {
			chunks = nil // a download would start over
		}
		return c, err == nil, shortened(err)
	}
	for worker := range Workers {
		group.Go(func() error {
			for buffer := make([]byte, maxPacked); ; {
				c, ok, err := next(buffer)
				if !ok {
					return err
				}
				if c.Packed > 0 && !bytes.Equal(Digest(buffer[:c.Packed]), c.Digest) {
					return fmt.Errorf("the update has been altered: the chunk for block %d of %s does not match its signed hash", c.Block, c.Partition)
				}
				if err := use(worker, c, buffer[:c.Packed]); err != nil {
					return err
				}
			}
		})
	}
	return group.Wait()
}

// CheckChunks reads the rest of a file, after its head, and says if it is cut short or altered.
func (m *Manifest) CheckChunks(r io.Reader) error {
	return ReadChunks(r, m.Chunks, func(int, Chunk, []byte) error { return nil })
}

func (m *Manifest) check() error {
	for i, c := range m.Chunks {
		blocks := m.Sizes[c.Partition] / avb.BlockSize
		sound := c.Block >= 0 && c.Block < blocks && c.Packed >= 0 && c.Packed <= maxPacked
		for _, r := range c.Runs {
			sound = sound && r.Blocks() > 0 && r.Blocks() <= ChunkBlocks && (r.From() == New || m.Base != nil && r.From() >= 0 && r.From() <= blocks-r.Blocks())
		}
		if !sound || c.Size() > ChunkSize || c.Block+c.Size()/avb.BlockSize > blocks {
			return fmt.Errorf("the update's manifest: chunk %d does not fit its partition", i+1)
		}
	}
	return nil
}
