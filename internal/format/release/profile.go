package release

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/seinit/seinit/pkg/tree"
)

// Marker is the file by which seinit's own image is known. Its ramdisk has one too.
const Marker = "/system/etc/seinit/image"

// A Profile says which system a tree is. The zero Profile is seinit's own image.
type Profile struct {
	android bool
	api     API  // 0 is Latest
	guessed bool // the tree does not state api
	vendor  API  // 0 if Android did not build the vendor's policy
}

// Detect returns the profile of a tree, which may be a ramdisk. It reads files, so
// keep the result. The first stage must ask again once it has switched roots.
func Detect(root tree.Root) Profile {
	p := DetectSystem(root)
	p.vendor = vendorAPI(root)
	p.android = p.android || p.vendor > 0
	return p
}

// DetectSystem is Detect without the vendor's part, for ueventd, which no policy lets read that.
func DetectSystem(root tree.Root) Profile {
	p := Profile{android: !root.Exists(Marker), api: stated(root)}
	if p.guessed = p.api <= 0; p.guessed {
		p.api = byLayout(root)
	}
	return p
}

// Android returns the profile of an Android tree whose parts are all of one release.
func Android(api API) Profile {
	p := Profile{android: true, api: api}
	if api >= Android8 {
		p.vendor = api
	}
	return p
}

// OfLevel returns the profile for the API level that a property gives, which is 0 on our own image.
func OfLevel(level int) Profile { return Profile{android: level > 0, api: API(max(level, 0))} }

// Stated is the profile without its guesses, for files that may be only a part of a
// system. What states neither its release nor its vendor's counts as our own.
func (p Profile) Stated() Profile {
	if p.guessed {
		return Profile{android: p.vendor > 0, vendor: p.vendor}
	}
	return p
}

// Own reports whether the system is seinit's own image, where no framework stands behind init.
func (p Profile) Own() bool { return !p.android }

// Level is the API level as a number to show or pass on. Behaviour is chosen by Has.
func (p Profile) Level() int { return int(cmp.Or(p.api, Latest)) }

// A Fact is one difference between releases. They are all in facts.go.
type Fact struct {
	since, before API  // it holds from since until just before before; 0 is no bound
	vendor        bool // it goes by the release that the vendor's policy was built for, if there is one
	own           onOwnImage
	source        string
}

// onOwnImage says whether a fact holds on seinit's own image. By default it goes by the release
// whose files an overlay has brought, as told by its build.prop or its layout, and else by Latest.
type onOwnImage int

const (
	always onOwnImage = iota + 1
	never
)

// Has reports whether a fact holds.
func (p Profile) Has(f Fact) bool {
	api := cmp.Or(p.api, Latest)
	switch {
	case f.vendor && p.vendor > 0:
		api = p.vendor
	// The files of a tree from before Android 9 are meant for an image of ours.
	case f.own != 0 && (p.Own() || api < Android9):
		return f.own == always
	}
	return api >= f.since && (f.before == 0 || api < f.before)
}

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
