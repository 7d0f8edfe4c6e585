package avb_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/testkit/keytest"
)

func sample(t testing.TB) (*avb.VBMeta, []byte) {
	tree := avb.NewTree("system", 1<<20, []byte("salt"))
	tree.Digest = bytes.Repeat([]byte{7}, 32)
	v := &avb.VBMeta{
		RollbackIndex: 9, Trees: []avb.Tree{tree}, Properties: []avb.Property{{Name: "a", Value: "b c"}},
		Hashes: []avb.Hash{{Partition: "boot", Algorithm: "sha256", Size: 5, Salt: []byte{1}, Digest: tree.Digest}},
		Chains: []avb.Chain{{Partition: "vbmeta_system", Key: keytest.Other().Encoded()}},
	}
	data, err := v.Encode(keytest.Own())
	if err != nil {
		t.Fatal(err)
	}
	return v, data
}

func TestRoundTrip(t *testing.T) {
	want, data := sample(t)
	partition := append(append(make([]byte, 8192), data...), avb.Footer(4096, 8192, data)...)
	for _, stored := range [][]byte{data, partition} {
		got, err := avb.Read(bytes.NewReader(stored), int64(len(stored)))
		if err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(want, got, cmpopts.IgnoreFields(*want, "Key", "Bytes")); diff != "" {
			t.Error(diff)
		}
		if own, other := got.SignedBy(keytest.Own().Encoded()), got.SignedBy(keytest.Other().Encoded()); own != nil || !strings.Contains(fmt.Sprint(other), "wrong key") {
			t.Errorf("own key: %v; another: %v", own, other)
		}
	}
}

func TestNoByteCanChange(t *testing.T) {
	_, data := sample(t)
	const padding = 256 + 32 + 256 // after the hash and the signature, to a multiple of 64
	for i := range data {
		if _, err := avb.Parse(data[:i]); err == nil {
			t.Fatalf("%d of %d bytes are taken", i, len(data))
		}
		data[i] ^= 1
		if v, err := avb.Parse(data); err == nil && v.SignedBy(keytest.Own().Encoded()) == nil && (i < padding || i >= padding+32) {
			t.Fatalf("byte %d can change", i)
		}
		data[i] ^= 1
	}
}

func TestErrors(t *testing.T) {
	for want, damage := range map[string]func([]byte) []byte{
		"cut short: it has 300 of": func(b []byte) []byte { return b[:300] },
		"limit of 64 KiB":          func(b []byte) []byte { binary.BigEndian.PutUint64(b[20:], 1<<64-64); return b },
		"needs version 2.0":        func(b []byte) []byte { b[7] = 2; return b },
		"holds no vbmeta":          func([]byte) []byte { return nil },
		"signature is wrong":       func(b []byte) []byte { b[300]++; return b },
	} {
		_, data := sample(t)
		if _, err := avb.Parse(damage(data)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// Without a signature, every mutation reaches the descriptors.
func FuzzParse(f *testing.F) {
	v, signed := sample(f)
	unsigned, _ := v.Encode(nil)
	f.Add(signed)
	chance := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		data := bytes.Clone(unsigned)
		for range 3 {
			data[chance.IntN(len(data))] = byte(chance.Uint32())
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		v, err := avb.Read(bytes.NewReader(data), int64(len(data)))
		if err != nil {
			return
		}
		for _, tree := range v.Trees {
			if words := strings.Fields(tree.Table("1:2", "")); len(words) > 21 || strings.Contains(tree.Partition, "/") {
				t.Errorf("%+v gives the table %q", tree, words)
			}
		}
	})
}

// The sizes lie on both sides of each step in the number of levels.
func TestTreesAgainstVeritysetup(t *testing.T) {
	for _, blocks := range []int64{2, 128, 129, 128*128 + 1} {
		file, err := os.Create(filepath.Join(t.TempDir(), "partition"))
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		tree := avb.NewTree("system", blocks*avb.BlockSize, []byte("salt"))
		if _, err := file.WriteAt([]byte("last"), tree.Size-4); err != nil {
			t.Fatal(err)
		}
		if tree.Digest, err = tree.Write(file); err != nil {
			t.Fatal(err)
		}
		if _, err := hosttool.Run(t.Context(), "veritysetup", "verify", "--no-superblock", fmt.Sprintf("--salt=%x", tree.Salt), fmt.Sprint("--data-blocks=", blocks),
			fmt.Sprint("--hash-offset=", tree.Offset), file.Name(), file.Name(), fmt.Sprintf("%x", tree.Digest)); err != nil || tree.Verify(file) != nil {
			t.Errorf("%d blocks: %v; our own check: %v", blocks, err, tree.Verify(file))
		}
		for _, at := range []int64{0, tree.Offset, tree.Offset + tree.TreeSize - 1} {
			var b [1]byte
			_, _ = file.ReadAt(b[:], at)
			if _, _ = file.WriteAt([]byte{^b[0]}, at); tree.Verify(file) == nil {
				t.Errorf("%d blocks: byte %d can change", blocks, at)
			}
			_, _ = file.WriteAt(b[:], at)
		}
	}
}
