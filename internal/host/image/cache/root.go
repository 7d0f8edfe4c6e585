package cache

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"
)

// Root returns the absolute folder that holds all of seinit's caches: dir, or
// else $SEINIT_CACHE, or else seinit in the user's cache.
func Root(dir string) (string, error) {
	_, badLimit := buildLimit()
	if _, err := buildID(); err != nil || badLimit != nil {
		return "", cmp.Or(badLimit, err)
	}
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

// Builds returns the cache of images, their stages and saved machines, in a result of Root.
func Builds(root string) Cache {
	limit, _ := buildLimit() // Root has refused a bad one
	return Cache{Dir: filepath.Join(root, "builds"), Limit: limit}
}

func buildLimit() (int64, error) {
	text := cmp.Or(os.Getenv("SEINIT_CACHE_LIMIT"), "2GiB")
	limit, err := humanize.ParseBytes(text)
	// A bare number would be bytes, which nobody means.
	if err != nil || limit < 1<<20 || limit > 1<<60 {
		return 0, fmt.Errorf("SEINIT_CACHE_LIMIT=%q: want a size of at least 1MiB, such as 10GiB", text)
	}
	return int64(limit), nil
}
