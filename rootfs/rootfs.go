// Package rootfs holds the data of the default image.
package rootfs

import "embed"

// FS has these trees: base/, the files of every image by device path; sepolicy/,
// the core of the platform's policy; parts/, one folder per feature; and boards/,
// one folder per board.
//
//go:embed all:base all:boards all:parts all:sepolicy
var FS embed.FS
