// Package ueventdrc reads ueventd.rc as Android 4.3 to 15 write it.
//
// A file may be as large as source.MaxSize. Imports may nest 32 deep and name
// 4096 files in all. A rule's path may have 4096 bytes, and there may be 1024
// firmware handlers.
package ueventdrc

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/fnmatch"
	"github.com/seinit/seinit/pkg/source"
)

// Config is what all files say together. The zero Config has no rules.
type Config struct {
	Files []string // device paths, in the order read

	Dev        []Rule // the last that matches counts
	Sys        []Rule // all that match apply, in order
	Subsystems map[string]Naming
	Drivers    map[string]Naming

	FirmwareDirs     []string
	FirmwareHandlers []FirmwareHandler

	SocketBuffer       int // in bytes; 0 if not set
	Modalias           bool
	ParallelRestorecon bool
	ParallelDirs       []string // whose subfolders are relabelled side by side

	// Legacy marks the files of Android 7 and older, whose ueventd had the
	// subsystems' folders built in and made by-num links.
	Legacy bool

	sysByDir map[string][]int // indexes of Sys, by the pattern's folders before any wildcard
}

// Access is a file's mode and owner.
type Access struct{ Mode, UID, GID uint32 }

// Rule is a /dev or /sys line.
type Rule struct {
	source.Pos
	Pattern   Pattern
	Attribute string // of a /sys rule: a file below the device's folder
	Access
}

// NameSource says where a node's name comes from.
type NameSource uint8

// The values of devname.
const (
	FromDevName NameSource = iota // uevent_devname
	FromDevPath                   // uevent_devpath
	FromSysName                   // sys_name
)

// Naming is a subsystem or driver section.
type Naming struct {
	source.Pos
	From NameSource
	Dir  string
}

// FirmwareHandler is a program that chooses the firmware of some devices.
type FirmwareHandler struct {
	source.Pos
	DevPath  Pattern
	Line     string // the program and its arguments
	UID, GID uint32
}

// Pattern is a path with Android's wildcards. Without a star it is literal, even
// if it has ? or [. If its only star ends it, it is a prefix, and so matches
// across slashes. Anything else goes to fnmatch.
type Pattern struct {
	Text         string
	CrossSlashes bool // no_fnm_pathname
}

// Match reports whether the pattern matches a path.
func (p Pattern) Match(name string) bool {
	switch star := strings.IndexByte(p.Text, '*'); {
	case star < 0:
		return name == p.Text
	case star == len(p.Text)-1:
		return strings.HasPrefix(name, p.Text[:star])
	case p.CrossSlashes:
		return fnmatch.Match(p.Text, name)
	}
	return fnmatch.MatchPath(p.Text, name)
}

// NodeAccess returns the mode and owner for a node that is known by the given names.
func (c *Config) NodeAccess(names []string) Access {
	for i := len(c.Dev) - 1; i >= 0; i-- {
		for _, name := range names {
			if c.Dev[i].Pattern.Match(name) {
				return c.Dev[i].Access
			}
		}
	}
	return Access{Mode: 0o600}
}

func (c *Config) addSys(r Rule) {
	fixed := r.Pattern.Text
	if i := strings.IndexAny(fixed, `*?[\`); i >= 0 {
		fixed = fixed[:i]
	}
	dir := fixed[:strings.LastIndexByte(fixed, '/')+1]
	if c.sysByDir == nil {
		c.sysByDir = map[string][]int{}
	}
	c.sysByDir[dir] = append(c.sysByDir[dir], len(c.Sys))
	c.Sys = append(c.Sys, r)
}

// SysRules returns the rules for the device at a path below /sys. A rule may also
// name it through /sys/class or /sys/bus, provided that it spells out the subsystem.
func (c *Config) SysRules(devPath, subsystem string) []Rule {
	base := path.Base(devPath)
	var found []int
	// Coldboot asks for every device, and few have a rule, so the names stay off the heap.
	room := make([]byte, 0, 256)
	for n, parts := range [...][4]string{
		{"/sys", devPath}, {"/sys/class/", subsystem, "/", base}, {"/sys/bus/", subsystem, "/devices/", base},
	} {
		name := room
		for _, part := range parts {
			name = append(name, part...)
		}
		text := ""
		for end := len("/sys"); end < len(name); end++ {
			if name[end] != '/' {
				continue
			}
			for _, i := range c.sysByDir[string(name[:end+1])] {
				p := c.Sys[i].Pattern
				if n > 0 && !strings.Contains(p.Text, subsystem) {
					continue
				}
				if text == "" {
					text = string(name)
				}
				if p.Match(text) {
					found = append(found, i)
				}
			}
		}
	}
	slices.Sort(found)
	var rules []Rule
	for _, i := range slices.Compact(found) {
		rules = append(rules, c.Sys[i])
	}
	return rules
}
