package debian

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

const lockHeader, wholeMark = "seinit-packages 1", "@"

// A Package is one version of a Debian package.
type Package struct {
	Name, Version, SHA256 string
	// Needs names the libraries that it depends on or, for a kernel,
	// its other parts. Other dependencies are of no use in an image.
	Needs []string
}

// A Lock records packages of one architecture, by name.
type Lock struct {
	Arch     string
	Packages map[string]Package
	// Named are the packages that were asked for whole, and Whole those with all that they need. Both are sorted.
	Named, Whole []string
}

func newLock(arch string) Lock { return Lock{Arch: arch, Packages: map[string]Package{}} }

// String returns the lock in the format that ParseLock reads.
func (l Lock) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s %s\n# package version sha256 [needs...]\n", lockHeader, l.Arch)
	for _, name := range slices.Sorted(maps.Keys(l.Packages)) {
		p := l.Packages[name]
		fmt.Fprintln(&b, strings.Join(append([]string{p.Name, p.Version, p.SHA256}, p.Needs...), " "))
	}
	if l.Named != nil {
		fmt.Fprintf(&b, "# whole packages: those named, and all that they bring\n%s%s %s\n", wholeMark, strings.Join(l.Named, ","), strings.Join(l.Whole, " "))
	}
	return b.String()
}

// The words become file names and arguments of apt.
var (
	validName    = regexp.MustCompile(`^[a-z0-9][a-z0-9+.-]+$`)
	validVersion = regexp.MustCompile(`^[0-9][A-Za-z0-9.+~:-]*$`)
	validHash    = regexp.MustCompile(`^[0-9a-f]{64}$`)
)

// ValidName reports whether a package may have that name.
func ValidName(name string) bool { return validName.MatchString(name) }

func (p Package) validate() error {
	for _, name := range append([]string{p.Name}, p.Needs...) {
		if !validName.MatchString(name) {
			return fmt.Errorf("%q is not the name of a package", name)
		}
	}
	if !validVersion.MatchString(p.Version) {
		return fmt.Errorf("%q is not a version", p.Version)
	}
	if !validHash.MatchString(p.SHA256) {
		return fmt.Errorf("%q is not a SHA-256 hash", p.SHA256)
	}
	return nil
}

// ReadLock reads a packages.lock.
func ReadLock(file string) (Lock, error) {
	text, err := source.ReadFile(file)
	if err != nil {
		return Lock{}, err
	}
	return ParseLock(file, text)
}

// ParseLock parses the decoded text of a packages.lock.
func ParseLock(file, text string) (Lock, error) {
	locks, err := parseLocks(file, text)
	switch {
	case err != nil:
		return Lock{}, err
	case len(locks) == 0:
		return Lock{}, fmt.Errorf("%s: no line %q", file, lockHeader+" ARCH")
	case len(locks) > 1:
		return Lock{}, fmt.Errorf("%s has the packages of several images; want the packages.lock of one build", file)
	}
	return locks[0], nil
}

func parseLocks(file, text string) (locks []Lock, err error) {
	for pos, line := range source.Lines(file, text) {
		if locks == nil || strings.HasPrefix(line, "seinit-packages ") {
			locks = append(locks, newLock(""))
		}
		if err := locks[len(locks)-1].parseLine(line); err != nil {
			return nil, fmt.Errorf("%s: %w", pos, err)
		}
	}
	return locks, nil
}

func (l *Lock) parseLine(line string) error {
	line, _, _ = strings.Cut(line, "#")
	if err := source.Stray(line); err != nil {
		return err
	}
	words := source.AppendFields(nil, line)
	if l.Arch == "" {
		if len(words) != 3 || words[0]+" "+words[1] != lockHeader {
			return fmt.Errorf("want %q: not a packages.lock, or one of a newer seinit", lockHeader+" ARCH")
		}
		l.Arch = words[2]
		return nil
	}
	if len(words) > 1 && strings.HasPrefix(words[0], wholeMark) {
		l.Named, l.Whole = strings.Split(words[0][len(wholeMark):], ","), words[1:]
		if i := slices.IndexFunc(l.Whole, func(name string) bool { return l.Packages[name].Name == "" }); i >= 0 {
			return fmt.Errorf("no line above has the version of %q", l.Whole[i])
		}
		return nil
	}
	if len(words) < 3 {
		return fmt.Errorf("want PACKAGE VERSION SHA256")
	}
	if _, dup := l.Packages[words[0]]; dup {
		return fmt.Errorf("%s is listed twice", words[0])
	}
	p := Package{words[0], words[1], words[2], words[3:]}
	l.Packages[p.Name] = p
	return p.validate()
}

// wanted is closure, with the whole packages added. apt has chosen among the libraries that those could use.
func (l Lock) wanted(names []string) (found Lock, missing []string) {
	found, missing = l.closure(names)
	found.Named, found.Whole = l.Named, l.Whole
	for _, name := range l.Whole {
		found.Packages[name] = l.Packages[name]
	}
	return found, missing
}

// closure returns the named packages with all that they need, and the names
// of those that l lacks.
func (l Lock) closure(names []string) (found Lock, missing []string) {
	found = newLock(l.Arch)
	for queue := slices.Clone(names); len(queue) > 0; queue = queue[1:] {
		name := queue[0]
		if _, seen := found.Packages[name]; seen || slices.Contains(missing, name) {
			continue
		}
		if p, ok := l.Packages[name]; ok {
			found.Packages[name] = p
			queue = append(queue, p.Needs...)
		} else {
			missing = append(missing, name)
		}
	}
	return found, missing
}
