package qemu

import (
	"bytes"
	"hash/maphash"
	"math"
	"os"
	"slices"

	"github.com/seinit/seinit/internal/host/hosttool"
)

// Disks and memory are mostly zeros, so they are read, compared and saved in blocks that are not.

// pageSize is the step in which a guest writes its files.
const pageSize = 4096

var zeros [pageSize]byte

func eachBlock(f *os.File, use func(at int64, data []byte) error) error {
	return hosttool.EachBlock(f, 0, math.MaxInt64, use)
}

func eachBlockOf(path string, use func(at int64, data []byte) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return eachBlock(f, use)
}

// eachPage is eachBlockOf in pages.
func eachPage(path string, use func(at int64, data []byte)) error {
	return eachBlockOf(path, func(at int64, data []byte) error {
		for page := range slices.Chunk(data, pageSize) {
			if !bytes.Equal(page, zeros[:len(page)]) {
				use(at, page)
			}
			at += int64(len(page))
		}
		return nil
	})
}

// A change is a page that a boot wrote to one of a machine's files.
type change struct {
	File   int
	Offset int64
	Data   []byte
}

// A baseline remembers some files well enough to tell what has since changed in them.
type baseline struct {
	paths  []string
	seed   maphash.Seed
	blocks []map[int64]blockSum
}

type blockSum struct {
	hash uint64
	size int
}

func newBaseline(paths []string) (*baseline, error) {
	b := &baseline{paths: paths, seed: maphash.MakeSeed()}
	for _, path := range paths {
		sums := map[int64]blockSum{}
		b.blocks = append(b.blocks, sums)
		if err := eachPage(path, func(at int64, data []byte) { sums[at] = b.sum(data) }); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func (b *baseline) sum(data []byte) blockSum { return blockSum{maphash.Bytes(b.seed, data), len(data)} }

// changes may be called once.
func (b *baseline) changes() (list []change, err error) {
	for i, path := range b.paths {
		err := eachPage(path, func(at int64, data []byte) {
			if b.blocks[i][at] != b.sum(data) {
				list = append(list, change{i, at, bytes.Clone(data)})
			}
			delete(b.blocks[i], at)
		})
		if err != nil {
			return nil, err
		}
		for at, old := range b.blocks[i] {
			list = append(list, change{i, at, zeros[:old.size]})
		}
	}
	return list, nil
}

func applyChanges(paths []string, list []change) (err error) {
	files := make([]*os.File, len(paths))
	for i, path := range paths { // all first, so that one which cannot be opened leaves the others as they are
		if files[i], err = os.OpenFile(path, os.O_WRONLY, 0); err != nil {
			return err
		}
		defer files[i].Close()
	}
	for _, c := range list {
		if _, err := files[c.File].WriteAt(c.Data, c.Offset); err != nil {
			return err
		}
	}
	return nil
}
