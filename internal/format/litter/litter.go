// Package litter knows the files that editors, version control and desktops
// leave in a folder without being asked.
package litter

import (
	"path"
	"slices"
	"strings"
)

var patterns = []string{
	".*.sw[a-p]", ".sw[a-p]", "*~", "#*#", ".#*", ".*.kate-swp", ".idea", ".vscode", "*.rc.bak", "*.rc.orig", "*.rc.rej",
	".git*", ".hg", ".hgignore", ".svn",
	".DS_Store", "._*", "__MACOSX", "Thumbs.db", "desktop.ini", "*:Zone.Identifier", ".directory", ".nfs????????*",
}

// Is reports whether a file or folder of that name is litter.
func Is(name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matches, _ := path.Match(pattern, name)
		return matches
	})
}

// In reports whether a path is litter, or lies in a folder that is.
func In(name string) bool { return slices.ContainsFunc(strings.Split(name, "/"), Is) }
