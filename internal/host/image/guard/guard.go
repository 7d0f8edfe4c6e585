// Package guard refuses an image that would be unsafe to ship, or in which something of the user's would be lost.
package guard

import (
	"cmp"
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
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/product"
	"github.com/seinit/seinit/pkg/source"
)

// An Image is the files that have been gathered for a description.
type Image struct {
	*product.Description
	fstree.Set
}

// Check looks for what can be seen before the files are written out.
func (g Image) Check(ctx context.Context, c cache.Cache) error {
	shipped := g.Root.Without(g.Remove...)
	return cmp.Or(clashes(shipped), g.StrayLinks(), g.privateKeys(ctx, c, shipped), g.clearData(shipped))
}

func isBuiltin(origin string) bool {
	return strings.HasPrefix(origin, "rootfs/base/") || strings.HasPrefix(origin, "rootfs/parts/")
}

// clearData refuses files in a /data that is to be encrypted. Init would take it for one in use, and leave it all in clear.
func (g Image) clearData(files fstree.Tree) error {
	if !slices.Contains(g.Facts, "property:"+factory.KeyProgramProperty) {
		return nil
	}
	for _, name := range files.Paths() {
		if strings.HasPrefix(name, "/data/") && name != "/data/lost+found" {
			return fmt.Errorf("%s: an encrypted /data starts empty; put the files in /vendor, and have an rc file copy them", files.Origin(name))
		}
	}
	return nil
}

// clashes refuses a service of the user's that has the name of one of the platform's. Init would drop one of the two.
func clashes(files fstree.Tree) error {
	var theirs []fstree.Statement
	platform, within := map[string]string{}, false
	for _, st := range files.Statements() {
		switch w := st.Words; {
		case w[0] == "service" && len(w) > 1 && isBuiltin(st.File):
			platform[w[1]], within = st.File, false
		case w[0] == "service" && len(w) > 1:
			theirs, within = append(theirs, st), true
		case w[0] == "on", w[0] == "import":
			within = false
		case w[0] == "override" && within:
			theirs, within = theirs[:len(theirs)-1], false
		}
	}
	var problems source.Problems
	for _, s := range theirs {
		if file := platform[s.Words[1]]; file != "" {
			problems.Errorf(s.Pos, "duplicate", "the platform has a service %s too: rename yours, give it the option override, or leave out the platform's with --remove %s",
				s.Words[1], file[strings.Index(file, "/system/"):])
		}
	}
	return problems.Err()
}

// StrayLinks finds the overlays' symlinks that lead nowhere in the image. A link is copied as
// a link, so one that leads to a file of the host would lose that file. Following it might leak one.
func (g Image) StrayLinks() error {
	var problems source.Problems
	for _, t := range []fstree.Tree{g.Root, g.Ramdisk} {
		for _, name := range t.Paths() {
			n := t[name]
			if n.Type() != syscall.S_IFLNK || !g.fromOverlay(n.Origin) || t.Lookup(name) != nil {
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
			case !below("/dev /proc /sys /run /data /mnt /tmp /apex /config /metadata /cache /storage") && g.Root.Lookup(target) == nil:
				g.Warn("%s is a link to %s, which is neither in the image nor on this host", n.Origin, n.Data)
			}
		}
	}
	return problems.Err()
}

func (g Image) fromOverlay(origin string) bool {
	return slices.ContainsFunc(g.Layers, func(o board.Overlay) bool {
		inside, err := filepath.Rel(o.Name, origin)
		return o.Dir != "" && origin != "" && err == nil && filepath.IsLocal(inside)
	})
}
