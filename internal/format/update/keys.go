package update

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/seinit/seinit/internal/format/avb"
)

const (
	// KeysProperty, in a vbmeta, has the KeyID of each key whose updates the image takes.
	// Without it, that is the key of the vbmeta itself, the boot key.
	KeysProperty = "seinit.update_keys"
	// PinnedProperty is 1 if the boot loader holds the boot key, and starts nothing that another has signed.
	PinnedProperty = "seinit.pinned"
	// MaxKeys is the most keys that an image may trust.
	MaxKeys = 8
)

// KeyID names a public key, which is in AVB's form.
func KeyID(key []byte) string { return fmt.Sprintf("%.16x", Digest(key)) }

// ImageID names an image, by its vbmeta.
func ImageID(v *avb.VBMeta) string { return fmt.Sprintf("%.8x", Digest(v.Bytes)) }

// Trusted returns the KeyID of each key whose updates an image takes.
func Trusted(v *avb.VBMeta) []string {
	if ids := strings.Fields(v.Property(KeysProperty)); len(ids) > 0 {
		return ids
	}
	return []string{KeyID(v.Key)}
}

// WrongKeyError is that of an update signed with a key that is not trusted.
type WrongKeyError struct {
	Signer  string
	Trusted []string
}

func (e WrongKeyError) Error() string {
	return fmt.Sprintf("the update is signed with the wrong key: %.16s, where %s is trusted", e.Signer, strings.Trim(fmt.Sprintf("%.16s", e.Trusted), "[]"))
}

// Follows says why the image with the vbmeta next is no update of the one with old. A product may be given a name, but not another.
func Follows(next, old *avb.VBMeta) error {
	switch board, product := old.Property(BoardProperty), old.Property(ProductProperty); {
	case next.Property(BoardProperty) != board:
		return fmt.Errorf("the update is for the board %q, and this is %q", next.Property(BoardProperty), board)
	case product != "" && next.Property(ProductProperty) != product:
		return fmt.Errorf("the update is for the product %q, and this is %q", next.Property(ProductProperty), product)
	case next.RollbackIndex < old.RollbackIndex:
		return fmt.Errorf("the update has version %d, which is lower than the running %d (is --version missing?)", next.RollbackIndex, old.RollbackIndex)
	case old.Property(PinnedProperty) == "1" && !bytes.Equal(next.Key, old.Key):
		return fmt.Errorf("the boot loader would not start the update: it holds the boot key %s, and the update has %s (is --avb-key wrong?)", avb.Fingerprint(old.Key), avb.Fingerprint(next.Key))
	}
	return nil
}

// PeekSize is enough of an update's start for Peek.
const PeekSize = 16 << 10

// Peek returns the vbmeta from the start of an update. Nothing
// vouches for it, so it may only be a reason not to read the rest.
func Peek(start []byte) (*avb.VBMeta, error) {
	_, rest, _ := bytes.Cut(start, []byte(`{"VBMeta":"`))
	text, _, whole := bytes.Cut(rest, []byte(`"`))
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	if !bytes.HasPrefix(start, []byte(Magic)) || !whole || err != nil {
		return nil, errNoUpdate
	}
	return avb.Parse(data)
}
