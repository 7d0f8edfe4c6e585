package uboot

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/u-root/u-root/pkg/dt"
	"pgregory.net/rapid"
)

func tree(root *dt.Node) []byte {
	return encode(&dt.FDT{Header: dt.Header{Magic: dt.Magic, Version: 17, LastCompVersion: 16}, RootNode: root})
}

// An edit reaches the tree in each form, and leaves what comes before it alone. Damage causes no panic.
func TestEditTrees(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		code := pad(rapid.SliceOfN(rapid.ByteRange(1, 0x20), 100, 600).Draw(t, "code"), 4)
		own := tree(node("", texts("model", "mine")))
		fit := func(data ...dt.Property) []byte {
			return pad(tree(node("", nil, node("images", nil, node("fdt", append(texts("type", "flat_dt"), data...))))), 4)
		}
		loader := rapid.SampledFrom([][]byte{
			own, seal(make([]byte, legacyHeader), slices.Concat(code, own)),
			slices.Concat(pad(code, 512), seal(make([]byte, legacyHeader), slices.Concat(code, own))),
			slices.Concat(pad(code, 512), fit(dt.Property{Name: "data", Value: own})),
			slices.Concat(fit(dt.PropertyU32("data-offset", 0), dt.PropertyU32("data-size", uint32(len(own)))), own),
		}).Draw(t, "loader")
		edited, err := EditTrees(loader, (&Control{Command: "mine"}).Add)
		if err != nil || bytes.Contains(loader, code) != bytes.Contains(edited, code) {
			t.Fatal(err)
		}
		var got []byte
		_, err = EditTrees(edited, func(root *dt.Node) error {
			got = slices.Concat(property(root, "model"), property(Child(root, "config"), "bootcmd"))
			return nil
		})
		if err != nil || string(got) != "mine\x00mine\x00" {
			t.Fatalf("got %q, %v", got, err)
		}
		if _, err := EditTrees(append(slices.Clone(loader), "a signature"...), (&Control{}).Add); !errors.Is(err, ErrNoTree) {
			t.Fatalf("what follows the tree would be lost: %v", err)
		}
		_, _ = EditTrees(loader[:rapid.IntRange(0, len(loader)).Draw(t, "cut")], (&Control{}).Add)
	})
}
