package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/secret"
	"github.com/seinit/seinit/pkg/source"
)

// addKeys puts in place the public keys that the image trusts.
func (b *builder) addKeys(context.Context) error {
	if err := addADBKeys(b.root, b.ADBKeys); err != nil || b.signer == nil {
		return err
	}
	key, err := avb.EncodeKey(b.signer.Public())
	if err != nil {
		return err
	}
	if b.updateKeys, err = b.UpdateKeys(); err != nil {
		return err
	}
	if brought := b.root.Lookup(update.KeyFile); brought != nil {
		if data, err := brought.Bytes(); err != nil || !bytes.Equal(data, key) {
			return fmt.Errorf("%s is not the key of %s, which signs the image; remove the file, and name any other key for updates with --trust-key",
				origin(update.KeyFile, brought), b.AVBKey)
		}
	}
	return errors.Join(b.ramdisk.Put(avb.KeyFile, fstree.File(0o644, key)), b.root.Put(update.KeyFile, fstree.File(0o644, key)))
}

// addADBKeys adds to those that an overlay or an Android tree has brought.
func addADBKeys(root fstree.Tree, files []string) error {
	if len(files) == 0 {
		return nil
	}
	brought, err := root.Text(adb.KeysFile)
	if err != nil {
		return err
	}
	var lines []string
	for _, line := range source.Lines(adb.KeysFile, brought) {
		lines = append(lines, line)
	}
	for _, file := range files {
		text, err := source.ReadFile(file)
		keys, faults := adb.ParseKeys(file, text)
		if err != nil {
			faults = err
		}
		if faults != nil {
			return fmt.Errorf("--adb-key: %w", faults)
		}
		for _, key := range keys {
			if !slices.Contains(lines, key.String()) {
				lines = append(lines, key.String())
			}
		}
	}
	root[adb.KeysFile] = fstree.File(0o644, []byte(strings.Join(lines, "\n")+"\n"))
	return nil
}

// refusePrivateKeys looks in each of the user's files for the private half of a key that the image trusts.
func (b *builder) refusePrivateKeys(context.Context) error {
	trees, keys := []fstree.Tree{b.shipped(), b.ramdisk, b.extras}, b.SigningKeys()
	for _, t := range trees {
		for name, n := range t {
			switch {
			case path.Dir(name) == bundle.KeyDir:
				text, _ := t.Text(name) // seinit check reports what is no key
				if public, err := bundle.ParsePublicKey(text); err == nil {
					keys = append(keys, public)
				} else if private, err := bundle.ParsePrivateKey(text); err == nil {
					keys = append(keys, private.Public())
				}
			case path.Ext(name) == path.Ext(avb.KeyFile) && n.Origin != "":
				data, _ := n.Bytes()
				if public, err := avb.DecodeKey(data); err == nil {
					keys = append(keys, public)
				}
			}
		}
	}
	var leaks []error
	for _, t := range trees {
		for _, name := range t.Paths() {
			n := t[name]
			if keys == nil || n.Origin == "" || n.Type() == syscall.S_IFDIR {
				continue
			}
			data, err := n.Bytes()
			if err == nil && secret.In(data, keys) {
				err = fmt.Errorf("%s holds a private key that signs this image, its updates or its policy bundles. "+
					"Whoever has a device could sign their own: keep the key out of the overlays", n.Origin)
			}
			leaks = append(leaks, err)
		}
	}
	return errors.Join(leaks...)
}
