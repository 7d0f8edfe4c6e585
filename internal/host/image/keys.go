package image

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/image/cache"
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
func (b *builder) refusePrivateKeys(ctx context.Context) error {
	files := b.shipped()
	keys := slices.Concat(b.SigningKeys(), secret.Trusted(files), secret.Trusted(b.ramdisk))
	if len(keys) == 0 {
		return nil
	}
	// The search takes longer than all else in a build that is cached, so the cache lists the files in which it found nothing.
	inputs := []string{b.self}
	for _, key := range keys {
		der, err := x509.MarshalPKIXPublicKey(key)
		if err != nil {
			return err
		}
		inputs = append(inputs, string(der))
	}
	slices.Sort(inputs)
	dir, err := b.cache.Get(ctx, "no-keys-"+cache.Key(inputs...), func(string) error { return nil })
	if err != nil {
		return err
	}
	list, clean, more := filepath.Join(dir, "sums"), map[string]bool{}, ""
	listed, _ := os.ReadFile(list) // without it every file is searched
	for line := range strings.Lines(string(listed)) {
		clean[line] = true
	}
	for _, t := range []fstree.Tree{files, b.ramdisk, b.extras} {
		unseen, lines := fstree.Tree{}, []string{more}
		for name, n := range t {
			sum, err := n.Sum()
			if err != nil {
				return err
			}
			if line := fmt.Sprintf("%x\n", sum); n.Origin != "" && !clean[line] {
				unseen[name], lines = n, append(lines, line)
			}
		}
		more, err = strings.Join(lines, ""), errors.Join(err, secret.Refuse(unseen, keys), t.Unchanged())
	}
	if err == nil && more != "" {
		_ = os.WriteFile(list, append(listed, more...), 0o644) // a line that is lost or torn only has its file searched again
	}
	return err
}
