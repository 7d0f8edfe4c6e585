package ota

import (
	"fmt"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/update"
)

// workers is the number of chunks that are in memory at once.
const workers = 3

// buffers hold one chunk: as the file has it, and its new blocks unpacked.
type buffers struct{ packed, blocks []byte }

// put writes a chunk. Nothing is unpacked that the manifest does not vouch for.
func (in *install) put(c update.Chunk, b *buffers, decoder *zstd.Decoder) (err error) {
	b.blocks = slices.Grow(b.blocks[:0], update.ChunkSize+avb.BlockSize)
	if c.Packed > 0 {
		if err := c.Check(b.packed); err != nil {
			return err
		}
		if b.blocks, err = decoder.DecodeAll(b.packed, b.blocks); err != nil {
			return fmt.Errorf("the chunk for block %d of %s: %w", c.Block, c.Partition, err)
		}
	}
	at, rest := c.Block*avb.BlockSize, b.blocks
	for _, run := range c.Runs {
		size := run.Blocks() * avb.BlockSize
		var data []byte
		switch {
		case run.From() != update.New:
			data = b.packed[:size] // it has served
			_, err = in.running[c.Partition].ReadAt(data, run.From()*avb.BlockSize)
		case size > int64(len(rest)):
			err = fmt.Errorf("the chunk for block %d of %s is too short", c.Block, c.Partition)
		default:
			data, rest = rest[:size], rest[size:]
		}
		if err == nil {
			_, err = in.idle[c.Partition].WriteAt(data, at)
		}
		if err != nil {
			return err
		}
		at += size
	}
	return nil
}
