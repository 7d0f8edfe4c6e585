// Package corpus gives tests the real Android files that are kept beside the
// repository, in ../shared/corpus or in $SEINIT_CORPUS.
package corpus

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/seinit/seinit/pkg/tree"
)

// Path returns a path in the corpus, and skips the test if it is absent.
func Path(t testing.TB, elem ...string) string {
	t.Helper()
	dir := os.Getenv("SEINIT_CORPUS")
	if dir == "" {
		dir = filepath.Join(filepath.Dir(ModuleDir(t)), "shared", "corpus")
	}
	dir, err := filepath.EvalSymlinks(dir)
	if err == nil && len(elem) > 0 {
		_, err = os.Stat(filepath.Join(dir, elem[0]))
	}
	if err != nil {
		t.Skip("needs real Android files, which a clone lacks; docs/testing.md says how to gather them in $SEINIT_CORPUS")
	}
	return filepath.Join(append([]string{dir}, elem...)...)
}

// Root opens one tree of the corpus, such as "android-11".
func Root(t testing.TB, name string) tree.Root {
	t.Helper()
	root, err := tree.Open(Path(t, name))
	if err != nil {
		t.Fatal(err)
	}
	return root
}

// ModuleDir returns the folder that holds go.mod.
func ModuleDir(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatal("the test does not run inside the module")
	return ""
}
