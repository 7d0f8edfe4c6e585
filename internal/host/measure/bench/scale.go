package bench

import (
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

func isProperties(name string) bool {
	return strings.HasSuffix(name, ".prop") || path.Base(name) == "prop.default"
}

// multiply adds renamed copies of the tree's rc files, services, properties and
// label rules, until there are scale times as many. A copy differs from its
// original at the end of the name, so that every lookup has to get past it.
func multiply(t fstree.Tree, scale int) error {
	var tags []string
	for i := 1; i < scale; i++ {
		tags = append(tags, fmt.Sprintf("x%d", i))
	}
	if tags == nil {
		return nil
	}
	repeat := func(rename func(words []string, tag string) bool) func(string) string {
		return func(text string) string {
			return android.MapLines(text, func(line string, _ []string) string {
				lines := []string{line}
				for _, tag := range tags {
					if words := strings.Fields(line); rename(words, tag) {
						lines = append(lines, strings.Join(words, " "))
					}
				}
				return strings.Join(lines, "\n")
			})
		}
	}
	endsIn := func(suffix string) func(string) bool {
		return func(name string) bool { return strings.HasSuffix(name, suffix) }
	}
	return errors.Join(
		copyRCFiles(t, tags),
		rewrite(t, isProperties, repeat(renameProperty)),
		rewrite(t, endsIn("property_contexts"), repeat(renamePropertyRule)),
		rewrite(t, endsIn("file_contexts"), repeat(renamePathRule)),
		rewrite(t, endsIn("/ueventd.rc"), repeat(renamePathRule)),
	)
}

func renameProperty(words []string, tag string) bool {
	name, value, ok := strings.Cut(words[0], "=")
	words[0] = name + "." + tag + "=" + value
	return ok
}

func renamePropertyRule(words []string, tag string) bool {
	name := words[0]
	words[0] = strings.TrimSuffix(name, ".") + "." + tag
	if strings.HasSuffix(name, ".") {
		words[0] += "."
	}
	return name != "*"
}

func renamePathRule(words []string, tag string) bool {
	words[0] = strings.TrimSuffix(words[0], "$") + "-" + tag
	return strings.HasPrefix(words[0], "/")
}

// copyRCFiles puts the copies where init reads them without an import.
func copyRCFiles(t fstree.Tree, tags []string) error {
	for _, name := range t.Select(android.IsRC) {
		text, err := t.Text(name)
		if err != nil {
			return err
		}
		partition, _, ok := strings.Cut(name, "/etc/init/")
		if !ok {
			partition = "/system"
		}
		for _, tag := range tags {
			renamed := android.MapLines(text, func(line string, words []string) string {
				switch {
				case words[0] == "import":
					return ""
				case words[0] == "service" && len(words) > 1:
					words[1] += "-" + tag
				case words[0] == "interface" && len(words) > 2:
					words[2] += "-" + tag
				default:
					return line
				}
				return strings.Join(words, " ")
			})
			file := partition + "/etc/init/" + tag + strings.ReplaceAll(name, "/", "-")
			if _, err := t.Add(file, fstree.File(0o644, []byte(renamed))); err != nil {
				return err
			}
		}
	}
	return nil
}
