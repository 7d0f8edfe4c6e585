package lossy

import (
	"bytes"
	"math/rand/v2"
	"os"
	"testing"
)

func TestOnlyUnflushedWritesAreLost(t *testing.T) {
	const size = 8 * sector
	var lost, torn int
	for seed := range uint64(20) {
		c := cache{flushed: map[int64][]byte{}}
		for range 2 {
			file, err := os.CreateTemp(t.TempDir(), "")
			if err != nil || file.Truncate(size/2) != nil {
				t.Fatal(err)
			}
			c.Files = append(c.Files, File{file, size / 2})
		}
		for _, content := range []byte("abc") {
			if err := c.write(bytes.Repeat([]byte{content}, size), 0); err != nil {
				t.Fatal(err)
			}
			if content == 'a' {
				clear(c.flushed)
			}
		}
		got := make([]byte, size)
		if err := c.lose(rand.New(rand.NewPCG(seed, 0))); err != nil {
			t.Fatal(err)
		}
		_, _ = c.ReadAt(got, 0)
		switch old := bytes.Count(got, []byte("a")); {
		case old+bytes.Count(got, []byte("c")) != size:
			t.Fatalf("the disk holds %q", got)
		case old == size:
			lost++
		case old > 0:
			torn++
		}
		_ = c.Close()
	}
	if lost == 0 || torn == 0 {
		t.Errorf("%d writes were lost, and %d torn", lost, torn)
	}
}
