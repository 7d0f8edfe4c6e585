package cache

import (
	"bytes"
	"context"
	"debug/elf"
	"encoding/gob"
	"os"
	"path/filepath"
	"sync"

	"github.com/seinit/seinit/internal/host/hosttool"
)

// OwnKey is Key for what seinit's own code makes, so that a changed seinit reuses nothing that an older one made.
func OwnKey(inputs ...string) string {
	id, _ := buildID() // Root has reported a failure
	return Key(append([]string{id}, inputs...)...)
}

// buildID identifies the running program. The Go linker's hash saves computing one.
var buildID = sync.OnceValues(func() (string, error) {
	// The link leads to the running code even after a compiler has replaced the file.
	self := "/proc/self/exe"
	if _, err := os.Stat(self); err != nil {
		if self, err = hosttool.Self(); err != nil {
			return "", err
		}
	}
	if f, err := elf.Open(self); err == nil {
		defer f.Close()
		if note := f.Section(".note.go.buildid"); note != nil && note.Size > 64 {
			id, err := note.Data()
			return string(id), err
		}
	}
	program, err := os.ReadFile(self)
	return Key(string(program)), err
})

// Value is Get for an entry that is one value. If compute fails, its results are returned as they are, and not kept.
func Value[T any](ctx context.Context, c Cache, name string, compute func() (T, error)) (value T, err error) {
	computed := false
	dir, err := c.Get(ctx, name, func(dir string) (err error) {
		if value, err = compute(); err != nil {
			return err
		}
		computed = true
		return hosttool.Replace(filepath.Join(dir, "value"), func(f *os.File) error { return gob.NewEncoder(f).Encode(value) })
	})
	if err != nil || computed {
		return value, err
	}
	if data, err := os.ReadFile(filepath.Join(dir, "value")); err == nil && gob.NewDecoder(bytes.NewReader(data)).Decode(&value) == nil {
		return value, nil
	}
	c.Discard(name) // it is damaged
	return compute()
}
