package cache

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// GetIntact is Get for an entry whose paths users get to see, and so may
// edit. One that is no longer as it was built is built again.
func (c Cache) GetIntact(ctx context.Context, name string, build func(dir string) error) (string, error) {
	const stampFile = "stamp"
	if dir, ok := c.Lookup(ctx, name); ok {
		if was, _ := os.ReadFile(filepath.Join(dir, stampFile)); string(was) != stamp(dir, stampFile) {
			if err := os.RemoveAll(filepath.Dir(dir)); err != nil {
				return "", err
			}
		}
	}
	return c.Get(ctx, name, func(dir string) error {
		if err := build(dir); err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(dir, stampFile), []byte(stamp(dir, stampFile)), 0o644)
	})
}

// stamp hashes the names, sizes and times of the files below dir.
func stamp(dir, except string) string {
	var list strings.Builder
	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error { // what cannot be read is missing from the list
		if err != nil || d.IsDir() || name == except {
			return nil
		}
		if info, err := d.Info(); err == nil {
			fmt.Fprintln(&list, name, info.Size(), info.ModTime().UnixNano())
		}
		return nil
	})
	return Key(list.String())
}
