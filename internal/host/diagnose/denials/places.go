package denials

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// places are the paths that a tree knows: those of its programs, and those that its rc files name.
type places struct {
	byName   map[string][]string
	programs map[string]string // by service
}

func (doc *doctor) knownPlaces() *places {
	if doc.places != nil {
		return doc.places
	}
	p := &places{byName: map[string][]string{}, programs: map[string]string{}}
	if doc.places = p; doc.Root == nil {
		return p
	}
	for _, part := range []string{"", "/system", "/system_ext", "/product", "/vendor", "/odm"} {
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
					p.scan(text)
				}
			}
		}
	}
	return p
}

func (p *places) add(name string) {
	p.byName[path.Base(name)] = appendNew(p.byName[path.Base(name)], name)
}

func (p *places) scan(text string) {
	for _, line := range source.Lines("", text) {
		words := source.AppendFields(nil, line)
		if len(words) >= 3 && words[0] == "service" && path.IsAbs(words[2]) {
			p.programs[words[1]] = words[2]
		}
		for _, word := range words {
			// A path in /sys is likely to go through a link, and so not to be the one that is labelled.
			if under(word, "/data", "/dev", "/proc") && !strings.ContainsAny(word, "$*") {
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

// findPaths gives a path to the records that have only a name, if another
// record or the tree knows just one that fits.
func (doc *doctor) findPaths() {
	type key struct{ target, name, device string }
	folders := map[key][]string{}
	for _, d := range doc.log.Denials {
		for dir := path.Dir(d.realPath()); len(dir) > 1; dir = path.Dir(dir) {
			if k := (key{d.Target, path.Base(dir), d.device}); len(folders[k]) < 2 {
				folders[k] = appendNew(folders[k], dir)
			}
		}
	}
	for _, d := range doc.log.Denials {
		// The name that is added to a folder is not the folder's.
		if d.Path != "" || d.Name == "" || !d.onFile() || d.wants("add_name", "remove_name") {
			continue
		}
		var found []string
		if d.Class == "dir" {
			found = folders[key{d.Target, d.Name, d.device}]
		}
		if found == nil {
			found = slices.DeleteFunc(slices.Clone(doc.knownPlaces().byName[d.Name]), func(name string) bool {
				// A folder that has its line by now may have been made before it had.
				return doc.typeAt(name, d.Class) != d.targetType() && (d.Class != "dir" || doc.typeAt(path.Dir(name), "dir") != d.targetType())
			})
		}
		if len(found) == 1 {
			d.Path = found[0]
		}
	}
}
