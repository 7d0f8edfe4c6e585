package treepolicy

import (
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/pkg/tree"
)

// Partitions returns the read-only file systems that an image is made of.
func Partitions() []string { return []string{"/system", "/system_ext", "/product", "/vendor", "/odm"} }

// Files lists the device paths of all that is on them, and in the folders of Debian's packages.
func Files(root tree.Root) (names []string) {
	for _, part := range append([]string{"/lib", "/usr", "/opt"}, Partitions()...) {
		if dir := root.Path(part); root.Resolve(part) == part {
			_ = filepath.WalkDir(dir, func(file string, _ fs.DirEntry, err error) error { // what cannot be read is not listed
				if err == nil {
					names = append(names, part+strings.TrimPrefix(file, dir))
				}
				return nil
			})
		}
	}
	return names
}

// HasAttribute reports whether a rule may name an attribute. The binary policy lacks those that no rule uses. sources may be nil.
func HasAttribute(policy *binpolicy.Policy, sources *binpolicy.Sources, name string) bool {
	return policy.HasAttribute(name) || sources != nil && sources.HasAttribute(name)
}
