package guard

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/secret"
)

// privateKeys looks in each of the user's files for the private half of a key that the image trusts.
func (g Image) privateKeys(ctx context.Context, c cache.Cache, files fstree.Tree) error {
	keys := slices.Concat(g.SigningKeys(), secret.Trusted(files), secret.Trusted(g.Ramdisk))
	if len(keys) == 0 {
		return nil
	}
	// The search takes longer than all else in a build that is cached, so the cache lists the files in which it found nothing.
	var inputs []string
	for _, key := range keys {
		der, err := x509.MarshalPKIXPublicKey(key)
		if err != nil {
			return err
		}
		inputs = append(inputs, string(der))
	}
	slices.Sort(inputs)
	dir, err := c.Get(ctx, "no-keys-"+cache.OwnKey(inputs...), func(string) error { return nil })
	if err != nil {
		return err
	}
	list, clean, more := filepath.Join(dir, "sums"), map[string]bool{}, ""
	listed, _ := os.ReadFile(list) // without it every file is searched
	for line := range strings.Lines(string(listed)) {
		clean[line] = true
	}
	for _, t := range []fstree.Tree{files, g.Ramdisk, g.Extras} {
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
