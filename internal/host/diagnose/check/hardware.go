package check

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/bootparams"
)

// gap stands on both sides of the name of an unknown property in an import's path.
const gap = "\x01"

// guessProperties gives values to the properties that come from the boot loader
// and choose which files are imported, such as ro.hardware.
func (c *checker) guessProperties(files []string) {
	imports := map[string][]string{} // by importing file
	settings := c.rcSettings()
	settings.Property = func(name string) string {
		if c.values[name] == "" && strings.HasPrefix(name, "ro.") {
			return gap + name + gap
		}
		return c.values[name]
	}
	for _, name := range files {
		text, _ := c.root.ReadText(name) // its faults are reported when it is loaded
		if !strings.Contains(text, "import") {
			continue
		}
		for _, imp := range rc.NewLoader(settings).Parse(name, text, false) {
			imports[name] = append(imports[name], path.Join("/", imp.Path))
		}
	}
	files = slices.Clone(files)
	for {
		// A file that one import is known to lead to is no clue to another.
		for _, paths := range imports {
			files = slices.DeleteFunc(files, func(name string) bool { return slices.Contains(paths, name) })
		}
		name, value := c.bestGuess(imports, files)
		if name == "" {
			return
		}
		c.note("assumed %s=%s, from the names of the rc files; --prop sets it", name, value)
		c.values[name] = value
		for _, paths := range imports {
			for i := range paths {
				paths[i] = strings.ReplaceAll(paths[i], gap+name+gap, value)
			}
		}
	}
}

// bestGuess returns a property for which one value leads to more files than any other.
func (c *checker) bestGuess(imports map[string][]string, files []string) (name, value string) {
	scores := map[string]map[string]int{}
	for importer, paths := range imports {
		for _, p := range paths {
			parts := strings.Split(p, gap)
			if len(parts) != 3 {
				continue
			}
			for _, file := range files {
				rest, ok1 := strings.CutPrefix(file, parts[0])
				value, ok2 := strings.CutSuffix(rest, parts[2])
				if ok1 && ok2 && value != "" && file != importer && !strings.Contains(value, "/") {
					if scores[parts[1]] == nil {
						scores[parts[1]] = map[string]int{}
					}
					scores[parts[1]][value] += 4
				}
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(scores)) {
		if name != "ro.zygote" { // whose files lie beside the board's, under the same pattern
			maps.DeleteFunc(scores[name], func(value string, _ int) bool { return strings.HasPrefix(value, "zygote") })
		}
		var best []string
		top := 0
		for value, score := range scores[name] {
			if value == c.values["ro.product.board"] || value == c.values["ro.product.vendor.device"] {
				score += 2
			}
			if !strings.Contains(value, ".") { // init.BOARD.usb.rc is no board's own file
				score++
			}
			if score > top {
				best, top = nil, score
			}
			if score == top {
				best = append(best, value)
			}
		}
		if len(best) == 1 {
			return name, best[0]
		}
	}
	return "", ""
}

// BootProperties returns the properties that a kernel command line gives.
func BootProperties(cmdline string) map[string]string {
	properties := map[string]string{}
	for _, p := range bootparams.ParseCmdline(cmdline) {
		if name, ok := strings.CutPrefix(p.Name, "androidboot."); ok {
			properties["ro.boot."+name] = p.Value
		}
	}
	return properties
}
