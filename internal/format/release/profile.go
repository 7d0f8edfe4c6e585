package release

import (
	"strconv"
	"strings"

	"github.com/seinit/seinit/pkg/tree"
)

// Marker is the file by which seinit's own image is known. Its ramdisk has one too.
const Marker = "/system/etc/seinit/image"

// A Profile says which system a tree is. The zero Profile is seinit's own image.
type Profile struct {
	android bool
	api     API // 0 is Current
	vendor  API // 0 if Android did not build the vendor's policy
}

// Detect returns the profile of a tree, which may be a ramdisk. It reads files, so
// keep the result. The first stage must ask again once it has switched roots.
func Detect(root tree.Root) Profile {
	vendor := vendorAPI(root)
	return Profile{android: vendor > 0 || !root.Exists(Marker), api: Of(root), vendor: vendor}
}

// Android returns the profile of an Android tree whose parts are all of one release.
func Android(api API) Profile {
	p := Profile{android: true, api: api}
	if api >= Android8 {
		p.vendor = api
	}
	return p
}

// Own reports whether the system is seinit's own image, where no framework stands behind init.
func (p Profile) Own() bool { return !p.android }

// vendorAPI returns the release that the vendor's policy was written for.
// Policy versions follow API levels from Android 8 on; ours are lower.
func vendorAPI(root tree.Root) API {
	text, _ := root.ReadText("/vendor/etc/selinux/plat_sepolicy_vers.txt")
	major, _, _ := strings.Cut(strings.TrimSpace(text), ".")
	if n, _ := strconv.Atoi(major); API(n) >= Android8 {
		return API(n)
	}
	return 0
}
