package secret

import (
	"crypto"
	"errors"
	"fmt"
	"path"
	"syscall"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// Trusted returns the keys for images and for policy bundles that a device with these files trusts.
func Trusted(t fstree.Tree) (keys []crypto.PublicKey) {
	for name, n := range t {
		switch {
		case path.Dir(name) == bundle.KeyDir:
			text, _ := t.Text(name) // seinit check reports what is no key
			if public, err := bundle.ParsePublicKey(text); err == nil {
				keys = append(keys, public)
			} else if private, err := bundle.ParsePrivateKey(text); err == nil {
				keys = append(keys, private.Public())
			}
		case path.Ext(name) == path.Ext(avb.KeyFile):
			data, _ := n.Bytes()
			if public, err := avb.DecodeKey(data); err == nil {
				keys = append(keys, public)
			}
		}
	}
	return keys
}

// Refuse names each of the user's files, which are those with an origin, that holds the private half of one of the keys.
func Refuse(t fstree.Tree, keys []crypto.PublicKey) error {
	var leaks []error
	for _, name := range t.Paths() {
		n := t[name]
		if keys == nil || n.Origin == "" || n.Type() == syscall.S_IFDIR {
			continue
		}
		data, err := n.Bytes()
		if err == nil && In(data, keys) {
			err = fmt.Errorf("%s holds a private key that signs this image, its updates or its policy bundles. "+
				"Whoever has a device could sign their own: keep the key out of what is shipped", n.Origin)
		}
		leaks = append(leaks, err)
	}
	return errors.Join(leaks...)
}
