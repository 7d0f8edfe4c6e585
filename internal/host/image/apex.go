package image

import (
	"context"
	"slices"

	"github.com/seinit/seinit/internal/host/image/fstree"
)

// addAPEXSupport has init mount the flattened APEXes that overlays bring, and read their rc files.
func (b *builder) addAPEXSupport(context.Context) error {
	const rc = etcDir + "/init/apex.rc"
	if !slices.ContainsFunc([]string{"/system", "/system_ext", "/product", "/vendor"}, func(dir string) bool { return b.root[dir+"/apex"] != nil }) {
		return nil
	}
	b.root["/apex"] = fstree.Dir(0o755)
	if b.root[rc] == nil {
		b.root[rc] = fstree.File(0o644, []byte("on post-fs-data\n    mkdir /data/misc/apexdata 0711 root root\n    mark_post_data\n    perform_apex_config\n"))
	}
	return nil
}
