package treepolicy

import (
	"context"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/pkg/tree"
)

// Compile returns the binary policy for the CIL files at some device paths. It
// shares its cache with Load.
func Compile(ctx context.Context, root tree.Root, cil []string, cacheDir string) ([]byte, error) {
	var files []string
	key := policyfiles.CompileArgs(nil, "", "")
	for _, name := range cil {
		text, err := readFile(root.Path(name))
		if err != nil {
			return nil, err
		}
		files, key = append(files, root.Path(name)), append(key, string(text))
	}
	return cached(ctx, cacheDir, cache.Key(key...), func(out string) error { return secilc(ctx, files, out) })
}
