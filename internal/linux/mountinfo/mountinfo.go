// Package mountinfo reads the kernel's table of mounts.
package mountinfo

import (
	"os"
	"slices"
	"strconv"
	"strings"
)

// A Mount is one line of /proc/PID/mountinfo, which proc(5) describes.
type Mount struct {
	Device       string // MAJOR:MINOR
	Root         string // the folder of the file system that is mounted
	Dir          string // where it is mounted
	Options      []string
	Propagation  []string
	Type, Source string
	SuperOptions []string // the file system's own
}

// Writable reports whether neither the mount nor its file system is read-only.
func (m Mount) Writable() bool {
	return slices.Contains(m.Options, "rw") && slices.Contains(m.SuperOptions, "rw")
}

// Read returns the process's mounts, in the order in which they were made.
func Read() ([]Mount, error) {
	text, err := os.ReadFile("/proc/self/mountinfo")
	return Parse(string(text)), err
}

// Parse reads the text of a mountinfo file.
func Parse(text string) (table []Mount) {
	for line := range strings.Lines(text) {
		// A source can be empty, so each space counts.
		left, right, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		if m, fs := strings.Split(left, " "), strings.Split(right, " "); len(m) >= 6 && len(fs) >= 3 {
			table = append(table, Mount{
				Device: m[2], Root: unescape(m[3]), Dir: unescape(m[4]), Options: strings.Split(m[5], ","), Propagation: m[6:],
				Type: fs[0], Source: unescape(fs[1]), SuperOptions: strings.Split(fs[2], ","),
			})
		}
	}
	return table
}

// unescape undoes the kernel's octal escapes, such as \040 for a space.
func unescape(name string) string {
	before, after, found := strings.Cut(name, `\`)
	if !found || len(after) < 3 {
		return name
	}
	code, _ := strconv.ParseUint(after[:3], 8, 8) // the kernel escapes the backslash too
	return before + string([]byte{byte(code)}) + unescape(after[3:])
}
