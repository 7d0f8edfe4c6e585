package android

import (
	"path"
	"strings"

	"github.com/seinit/seinit/internal/host/image/fstree"
)

// IsRC reports whether a device path is that of a file in the init language.
func IsRC(name string) bool {
	return strings.HasSuffix(name, ".rc") && (strings.Contains(name, "/etc/init/") || strings.HasPrefix(name, "/init."))
}

func isFstab(name string) bool { return strings.HasPrefix(path.Base(name), "fstab.") }

// MapLines returns text with each line replaced by what edit makes of it. edit
// gets the line and its words; it is not called for comments and blank lines.
func MapLines(text string, edit func(line string, words []string) string) string {
	var out strings.Builder
	for line := range strings.Lines(text) {
		line = strings.TrimSuffix(line, "\n")
		if words := strings.Fields(line); len(words) > 0 && words[0][0] != '#' {
			line = edit(line, words)
		}
		out.WriteString(line + "\n")
	}
	return out.String()
}

// commentOut turns the lines that drop accepts into comments, in the files that
// match accepts, so that every other line keeps its number. It counts them.
func commentOut(t fstree.Tree, match func(name string) bool, drop func(words []string) bool) (count int) {
	for _, name := range t.Select(match) {
		text, err := t.Text(name)
		if err != nil {
			continue // init will say so, and that is what a rehearsal is for
		}
		before := count
		text = MapLines(text, func(line string, words []string) string {
			if !drop(words) {
				return line
			}
			count++
			return "# " + line
		})
		if count > before {
			t[name] = fstree.File(0o644, []byte(text))
		}
	}
	return count
}
