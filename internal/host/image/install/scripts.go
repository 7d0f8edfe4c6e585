package install

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// commands returns the words of each line of the packages' install scripts that runs a program.
func commands(set *debian.Set, program string) (found [][]string) {
	for _, name := range set.Whole {
		script, _ := os.ReadFile(filepath.Join(set.Dir(name), "DEBIAN/postinst")) // many have none
		found = append(found, calls(string(script), program)...)
	}
	return found
}

// calls reads a shell script without running it. Of its variables it knows those that a plain assignment or a loop sets.
func calls(script, program string) (found [][]string) {
	values := map[string][]string{}
	for line := range strings.Lines(strings.NewReplacer("\\\n", " ", `"`, "", "'", "", ";", " ").Replace(script)) {
		line, _, _ = strings.Cut(line, "#")
		switch words := strings.Fields(line); {
		case len(words) == 1 && strings.Contains(line, "="):
			name, value, _ := strings.Cut(words[0], "=")
			values[name] = expand(value, values)
		case len(words) > 3 && words[0] == "for" && words[2] == "in":
			values[words[1]] = slices.DeleteFunc(words[3:], func(word string) bool { return word == "do" })
		case slices.ContainsFunc(words, func(word string) bool { return path.Base(word) == program }):
			for _, line := range expand(line, values) {
				found = append(found, strings.Fields(line))
			}
		}
	}
	return found
}

// expand returns text once for each value of the variables in it. An unknown one stays as it is.
func expand(text string, values map[string][]string) []string {
	const most = 64
	texts := []string{text}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		use := regexp.MustCompile(fmt.Sprintf(`\$(%[1]s\b|\{%[1]s\})`, regexp.QuoteMeta(name)))
		var next []string
		for _, text := range texts {
			for _, value := range values[name] {
				next = append(next, use.ReplaceAllLiteralString(text, value))
			}
		}
		if next = slices.Compact(next); next != nil {
			texts = next[:min(len(next), most)]
		}
	}
	return texts
}

// addSettings puts in /etc the default settings that the packages' scripts have ucf copy there, as far as they spell them out.
func addSettings(root fstree.Tree, set *debian.Set) (err error) {
	for _, words := range commands(set, "ucf") {
		for i := 1; i < len(words); i++ {
			if from, to := words[i-1], words[i]; strings.HasPrefix(from, "/usr/") && strings.HasPrefix(to, "/etc/") && !strings.Contains(to, "$") {
				if n := root.Lookup(from); n != nil && n.Type() == syscall.S_IFREG && root.Lookup(to) == nil {
					err = errors.Join(err, root.Put(to, n.Copy()))
				}
			}
		}
	}
	return err
}

// addAlternatives makes the links that the packages' scripts ask update-alternatives for, as far as they spell them out.
func addAlternatives(root fstree.Tree, set *debian.Set) (err error) {
	type choice struct {
		priority int
		links    [][2]string
	}
	var choices []choice
	for _, words := range commands(set, "update-alternatives") {
		var c choice
		for ; len(words) > 3; words = words[1:] {
			if words[0] == "--install" && len(words) > 4 {
				c.priority, _ = strconv.Atoi(words[4])
			} else if words[0] != "--slave" {
				continue
			}
			c.links = append(c.links, [2]string{inUsr(words[1]), inUsr(words[3])})
		}
		choices = append(choices, c)
	}
	slices.SortStableFunc(choices, func(a, b choice) int { return cmp.Compare(b.priority, a.priority) })
	for _, c := range choices {
		for _, l := range c.links {
			if path.IsAbs(l[0]) && !strings.Contains(l[0], "$") && root.Lookup(l[1]) != nil {
				err = errors.Join(err, link(root, l[0], l[1]))
			}
		}
	}
	return err
}
