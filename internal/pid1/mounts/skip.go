package mounts

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/fnmatch"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/fstab"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// WithoutSkipped drops the entries whose mount points skip_mount.cfg names. A
// generic system image has that file, so that its own /product is not covered.
func (m *Manager) WithoutSkipped(root tree.Root, entries []fstab.Entry) []fstab.Entry {
	file := "/system/system_ext/etc/init/config/skip_mount.cfg"
	if !m.cfg.Profile.Has(release.SkipMountInSystemExt) || !root.Exists(file) {
		file = "/system/etc/init/config/skip_mount.cfg" // its place in Android 10
	}
	if !m.cfg.Profile.Has(release.SkipMount) {
		return entries
	}
	text, _ := root.ReadText(file) // few systems have one
	for _, line := range source.Lines(file, text) {
		line = strings.TrimSpace(line)
		entries = slices.DeleteFunc(entries, func(e fstab.Entry) bool {
			skip := e.MountPoint == line || m.cfg.Profile.Has(release.SkipMountPatterns) && fnmatch.Match(line, e.MountPoint)
			if skip && m.first("skip "+e.MountPoint) {
				m.log.Infof("%s: %s is not mounted, as %s says", e.Pos, e.MountPoint, file)
			}
			return skip
		})
	}
	return entries
}
