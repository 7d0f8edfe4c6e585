package ota

import (
	"fmt"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/update"
)

// put unpacks a chunk into buffer, adds the blocks of the running slot, and writes it.
func (in *install) put(c update.Chunk, packed, buffer []byte, decoder *zstd.Decoder) error {
	fresh, err := decoder.DecodeAll(packed, buffer[:0])
	if err != nil {
		return fmt.Errorf("the chunk for block %d of %s: %w", c.Block, c.Partition, err)
	}
	// From the last run back, so that the new blocks can move up in the one buffer.
	end := c.Size()
	for _, run := range slices.Backward(c.Runs) {
		part := buffer[end-run.Blocks()*avb.BlockSize : end]
		switch end -= int64(len(part)); {
		case run.From() != update.New:
			if _, err := in.running[c.Partition].ReadAt(part, run.From()*avb.BlockSize); err != nil {
				return err
			}
		case len(part) > len(fresh):
			return fmt.Errorf("the chunk for block %d of %s is too short", c.Block, c.Partition)
		default:
			copy(part, fresh[len(fresh)-len(part):])
			fresh = fresh[:len(fresh)-len(part)]
		}
	}
	_, err = in.idle[c.Partition].WriteAt(buffer[:c.Size()], c.Block*avb.BlockSize)
	return err
}
