package release

import "github.com/seinit/seinit/pkg/tree"

// Of is going: use Detect.
func Of(root tree.Root) API { return Detect(root).api }
