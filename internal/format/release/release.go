// Package release tells which system a tree is, seinit's own image or a release of
// Android, and how those differ. Other packages ask for a named fact, and compare no releases.
package release

import (
	"strconv"
	"strings"

	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// An API is a release's API level. A later release has a higher one.
type API int

// The first API level of each release.
const (
	Android6  API = 23
	Android7  API = 24
	Android8  API = 26
	Android9  API = 28
	Android10 API = 29
	Android11 API = 30
	Android12 API = 31
	Android13 API = 33
	Android14 API = 34
	Android15 API = 35

	// Latest is the release that is followed where a tree does not ask for another.
	Latest = Android15
)

// byLayout returns the latest release that laid out its files as a tree does.
func byLayout(root tree.Root) API {
	if root.Exists("/system/etc/init/hw/init.rc") || !root.Exists("/init.rc") {
		return Latest
	}
	for _, sign := range []struct {
		file string
		api  API
	}{
		{"/system/etc/selinux/plat_sepolicy_and_mapping.sha256", Android10},
		{"/system/etc/selinux/plat_file_contexts", Android9},
		{"/plat_file_contexts", Android9},
		{"/file_contexts.bin", Android7},
		{"/file_contexts", Android6},
	} {
		if root.Exists(sign.file) {
			return sign.api
		}
	}
	return Android10
}

// stated returns ro.build.version.sdk in /system/build.prop.
func stated(root tree.Root) (api API) {
	const file = "/system/build.prop"
	text, _ := root.ReadText(file) // loading the properties reports its faults
	for _, line := range source.Lines(file, text) {
		if name, value, _ := strings.Cut(line, "="); strings.TrimSpace(name) == "ro.build.version.sdk" {
			n, _ := strconv.Atoi(strings.TrimSpace(value))
			api = API(n)
		}
	}
	return api
}
