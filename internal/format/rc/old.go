package rc

import (
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/tree"
)

// Dialect is going: use release.Detect.
func Dialect(root tree.Root) release.API { return release.Of(root) }
