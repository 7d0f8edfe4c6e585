// Package rootfs holds the data of the default image.
package rootfs

import "embed"

// FS has these trees: base/, the files of every image by device path; sepolicy/,
// the policy sources; boards/, one folder per board; extras/, an overlay for each
// of a board's extras that needs one; and adb/, the overlays of an image with adbd.
//
//go:embed all:adb all:base all:boards all:extras all:sepolicy
var FS embed.FS
