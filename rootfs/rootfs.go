// Package rootfs holds the data of the default image.
package rootfs

import "embed"

// FS has four trees: base/, the files of every image by device path; sepolicy/,
// the policy sources; boards/, one folder per board; and extras/, an overlay for
// each of a board's extras that needs one.
//
//go:embed all:base all:boards all:extras all:sepolicy
var FS embed.FS
