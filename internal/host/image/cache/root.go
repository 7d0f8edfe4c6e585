package cache

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
)

// Root returns the absolute folder that holds all of seinit's caches: dir, or
// else $SEINIT_CACHE, or else seinit in the user's cache.
func Root(dir string) (string, error) {
	if dir = cmp.Or(dir, os.Getenv("SEINIT_CACHE")); dir == "" {
		user, err := os.UserCacheDir()
		if err != nil {
			return "", fmt.Errorf("%w; name a folder in $SEINIT_CACHE", err)
		}
		dir = filepath.Join(user, "seinit")
	}
	// The last element is the version of the layout.
	return filepath.Abs(filepath.Join(dir, "v1"))
}
