package image

import (
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
)

func isBuiltin(origin string) bool {
	return strings.HasPrefix(origin, "rootfs/base/") || strings.HasPrefix(origin, "rootfs/parts/")
}

// refuseClearData refuses files in a /data that is to be encrypted. Init would take it for one in use, and leave it all in clear.
func (b *builder) refuseClearData(context.Context) error {
	if !slices.Contains(b.Facts, "property:"+factory.KeyProgramProperty) {
		return nil
	}
	files := b.shipped()
	for _, name := range files.Paths() {
		if strings.HasPrefix(name, "/data/") && name != "/data/lost+found" {
			return fmt.Errorf("%s: an encrypted /data starts empty; put the files in /vendor, and have an rc file copy them", origin(name, files[name]))
		}
	}
	return nil
}

// refuseClashes refuses a service of the user's that has the name of one of the platform's. Init would drop one of the two.
func (b *builder) refuseClashes(context.Context) error {
	type service struct {
		name string
		source.Pos
	}
	var theirs []service
	platform, within := map[string]string{}, false
	for file, st := range rcStatements(b.shipped()) {
		switch w := st.Words; {
		case w[0] == "service" && len(w) > 1 && isBuiltin(file):
			platform[w[1]], within = file, false
		case w[0] == "service" && len(w) > 1:
			theirs, within = append(theirs, service{w[1], source.Pos{File: file, Line: st.Line}}), true
		case w[0] == "on", w[0] == "import":
			within = false
		case w[0] == "override" && within:
			theirs, within = theirs[:len(theirs)-1], false
		}
	}
	var problems source.Problems
	for _, s := range theirs {
		if file := platform[s.name]; file != "" {
			problems.Errorf(s.Pos, "duplicate", "the platform has a service %s too: rename yours, give it the option override, or leave out the platform's with --remove %s",
				s.name, file[strings.Index(file, "/system/"):])
		}
	}
	return problems.Err()
}

// refuseStrayLinks finds the overlays' symlinks that lead nowhere in the image. A link is copied as
// a link, so one that leads to a file of the host would lose that file. Following it might leak one.
func (b *builder) refuseStrayLinks(context.Context) error {
	var problems source.Problems
	for _, t := range []fstree.Tree{b.root, b.ramdisk} {
		for _, name := range t.Paths() {
			n := t[name]
			if n.Type() != syscall.S_IFLNK || !b.fromOverlay(n.Origin) || t.Lookup(name) != nil {
				continue
			}
			target, _ := t.Resolve(name)
			below := func(dirs string) bool {
				return slices.ContainsFunc(strings.Fields(dirs), func(dir string) bool { return strings.HasPrefix(target, dir+"/") })
			}
			_, absent := os.Stat(n.Origin)
			switch {
			case below("/dev /proc /sys /run /var") && path.IsAbs(string(n.Data)): // the host has its own
			case absent == nil:
				problems.Errorf(source.Pos{File: n.Origin}, "link", "it is a link to %s, which the image lacks: copy that file here, or put it in an overlay too", n.Data)
			case !below("/dev /proc /sys /run /data /mnt /tmp /apex /config /metadata /cache /storage") && b.root.Lookup(target) == nil:
				b.warn("%s is a link to %s, which is neither in the image nor on this host", n.Origin, n.Data)
			}
		}
	}
	return problems.Err()
}

func (b *builder) fromOverlay(origin string) bool {
	return slices.ContainsFunc(b.Layers, func(o board.Overlay) bool {
		inside, err := filepath.Rel(o.Name, origin)
		return o.Dir != "" && origin != "" && err == nil && filepath.IsLocal(inside)
	})
}
