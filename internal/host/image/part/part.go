// Package part reads rootfs/parts, where each feature of the image is a folder
// with a part.toml that lists what the feature adds, and when.
package part

import (
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/host/tomlfile"
	"github.com/seinit/seinit/rootfs"
)

// A Part is what a feature adds to an image.
type Part struct {
	// Dir is its folder in rootfs.FS.
	Dir string `toml:"-"`
	// When lists the facts that must all hold. "!FACT" must not, and of "FACT|FACT" one must.
	When []string `toml:"when"`

	// Programs are seinit's own, from cmd/. They go in /system/bin.
	Programs []string `toml:"programs"`
	// Commands lists the links to each multi-call program.
	Commands map[string][]string `toml:"commands"`
	// Copies is the same for commands that have a domain, and so need a file to carry their label.
	Copies map[string][]string `toml:"copies"`
	Files  []File              `toml:"files"`

	// Overlay is a folder of files by device path. By default it is overlay/, if there is one.
	Overlay string `toml:"overlay"`
	// Folders has the modes of empty folders, and Links the targets of symlinks. One part's folder wins over another's link.
	Folders map[string]uint32 `toml:"folders"`
	Links   map[string]string `toml:"links"`
	// Remove has files of rootfs/base to leave out.
	Remove []string `toml:"remove"`

	// Modules lists drivers by the folder that they go in. One that the kernel lacks is left out.
	Modules map[string][]string `toml:"modules"`
	// RequiredModules are drivers without which the build fails.
	RequiredModules []string `toml:"required_modules"`
	// RamdiskModules are loaded by the first stage. SpareModules lie beside them, for when it needs them.
	RamdiskModules []string `toml:"ramdisk_modules"`
	SpareModules   []string `toml:"spare_modules"`
	// Inventory has the image list its files for `seinit sync`, and gives its partitions a journal and room to grow.
	Inventory bool `toml:"inventory"`
	// Append is added to the kernel command line.
	Append string `toml:"append"`

	// Also has additions with further conditions.
	Also []Part `toml:"also"`
}

// A File is some of a Debian package.
type File struct {
	Package string `toml:"package"`
	// From has patterns of files, or a folder. Each must match.
	From []string `toml:"from"`
	// To is the device path. By default it is the package's own.
	To string `toml:"to"`
	// Except has names to leave out of a folder, or of the applets.
	Except []string `toml:"except"`
	// Join makes one file of a folder's.
	Join bool `toml:"join"`
	// Applets links each command of busybox that the image has no other program for.
	Applets bool `toml:"applets"`
}

var all = sync.OnceValue(func() (parts []Part) {
	names, _ := fs.Glob(rootfs.FS, "parts/*/part.toml")
	for _, name := range names {
		text, _ := rootfs.FS.ReadFile(name)
		p := Part{Dir: path.Dir(name)}
		if _, err := tomlfile.Decode(tomlfile.File{Name: "rootfs/" + name, Text: string(text)}, &p); err != nil {
			panic(err) // the files are compiled in, and every test of an image reads them
		}
		if _, err := fs.Stat(rootfs.FS, p.Dir+"/overlay"); err == nil && p.Overlay == "" {
			p.Overlay = "overlay"
		}
		parts = append(parts, p)
		for _, more := range p.Also {
			more.Dir, more.When = p.Dir, slices.Concat(p.When, more.When)
			parts = append(parts, more)
		}
	}
	return parts
})

// Select returns the parts of an image that has these facts, by name. A condition may be a pattern.
func Select(facts []string) []Part {
	return slices.DeleteFunc(slices.Clone(all()), func(p Part) bool {
		return slices.ContainsFunc(p.When, func(condition string) bool { return !holds(condition, facts) })
	})
}

func holds(condition string, facts []string) bool {
	return slices.ContainsFunc(strings.Split(condition, "|"), func(choice string) bool {
		pattern, negated := strings.CutPrefix(choice, "!")
		return negated != slices.ContainsFunc(facts, func(fact string) bool { ok, _ := path.Match(pattern, fact); return ok })
	})
}

// Asked returns each NAME for which some part asks about the fact KIND:NAME.
func Asked(kind string) (names []string) {
	for _, p := range all() {
		for choice := range strings.SplitSeq(strings.Join(p.When, "|"), "|") {
			if name, ok := strings.CutPrefix(strings.TrimPrefix(choice, "!"), kind+":"); ok {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
