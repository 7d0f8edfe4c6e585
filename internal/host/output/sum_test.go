package output

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

// Records that were stored hold the checksum of all of a file's bytes.
func TestTheSumOfAFileWithHolesIsThatOfItsBytes(t *testing.T) {
	for seed := range uint64(30) {
		r, name := rand.New(rand.NewPCG(seed, 0)), filepath.Join(t.TempDir(), "disk")
		f, err := os.Create(name)
		for range r.IntN(4) {
			_, writeErr := f.WriteAt([]byte("data"), r.Int64N(1<<20))
			err = errors.Join(err, writeErr)
		}
		err = errors.Join(err, f.Truncate(r.Int64N(1<<20)), f.Close())
		data, _ := os.ReadFile(name)
		want := fmt.Sprintf("%d:%08x", len(data), crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)))
		if got, sumErr := Sum(name); got != want || err != nil || sumErr != nil {
			t.Fatalf("seed %d: got %s, want %s: %v", seed, got, want, errors.Join(err, sumErr))
		}
	}
}
