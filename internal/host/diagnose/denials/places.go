package denials

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// places are the paths that a tree knows: those of its programs, and those that its rc files name.
type places struct {
	byName   map[string][]string
	programs map[string]string // by service
	// shipped has every file and folder of the partitions by its name. It is nil until needed.
	shipped map[string][]string
}

func (doc *doctor) knownPlaces() *places {
	if doc.places != nil {
		return doc.places
	}
	p := &places{byName: map[string][]string{}, programs: map[string]string{}}
	if doc.places = p; doc.Root == nil {
		return p
	}
	for _, part := range append([]string{""}, treepolicy.Partitions()...) {
		for _, dir := range []string{"/", "/etc", "/etc/init", "/etc/init/hw", "/bin", "/bin/hw"} {
			if part == "" && dir != "/" {
				continue
			}
			entries, _ := doc.Root.ReadDir(part + dir) // most trees lack some of the folders
			for _, e := range entries {
				switch name := path.Join(part, dir, e.Name()); {
				case !e.Type().IsRegular():
				case strings.HasPrefix(dir, "/bin"):
					p.add(name)
				case strings.HasSuffix(name, ".rc"):
					text, _ := doc.Root.ReadText(name) // seinit check says what is wrong with it
					p.scan(doc.Root, text)
				}
			}
		}
	}
	return p
}

func (p *places) add(name string) {
	p.byName[path.Base(name)] = appendNew(p.byName[path.Base(name)], name)
}

func (p *places) scan(root *tree.Root, text string) {
	for _, line := range source.Lines("", text) {
		words := source.AppendFields(nil, line)
		if len(words) >= 3 && words[0] == "service" && path.IsAbs(words[2]) {
			p.programs[words[1]] = words[2]
		}
		if len(words) >= 2 && words[0] == "socket" {
			p.add("/dev/socket/" + words[1])
		}
		for _, word := range words {
			// A path in /sys is likely to go through a link, and so not to be the one that is labelled.
			if word = strings.Trim(word, `"`); under(word, "/var") {
				word = root.Resolve(word)
			}
			if under(word, "/data", "/run", "/dev", "/proc") && !strings.ContainsAny(word, "$*") {
				p.add(path.Clean(word))
			}
		}
	}
}

// programNamed returns the path of the only program with some name, or "".
func (doc *doctor) programNamed(name string) string {
	found := slices.DeleteFunc(slices.Clone(doc.knownPlaces().byName[name]), func(p string) bool { return !strings.Contains(p, "/bin/") })
	if len(found) != 1 {
		return ""
	}
	return found[0]
}

// shippedFiles returns the paths on the tree's partitions that have some name.
func (doc *doctor) shippedFiles(name string) []string {
	p := doc.knownPlaces()
	if p.shipped == nil && doc.Root != nil {
		p.shipped = map[string][]string{}
		for _, file := range treepolicy.Files(*doc.Root) {
			p.shipped[path.Base(file)] = append(p.shipped[path.Base(file)], file)
		}
	}
	return p.shipped[name]
}
