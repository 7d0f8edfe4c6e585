package devsync

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/inventory"
	"github.com/seinit/seinit/internal/format/syncwire"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/ext4"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// A plan is the difference between a device and an image.
type plan struct {
	files fstree.Tree
	// put has a folder before its content, and remove after it.
	put, remove []string
	flash       []string
	next        *inventory.Inventory
	sameSources bool

	restart []string
	notes   []string
}

func newPlan(contents *image.Contents, survey syncwire.Reply, drop []string, now time.Time) (*plan, error) {
	old, err := inventory.Parse(survey.Inventory)
	if err != nil {
		return nil, err
	}
	wanted := contents.Inventory
	if old.Board != wanted.Board {
		return nil, fmt.Errorf("the device is the board %q, and these flags are for %q: give the --board that it was built with", old.Board, wanted.Board)
	}
	given := slices.Concat(wanted.Sources, drop)
	for _, name := range old.Sources {
		i := slices.Index(given, name)
		if i < 0 {
			return nil, fmt.Errorf("the device has files and policy from %[1]q, which it would lose: "+
				"give the --overlay or --product that it was built with, or --drop %[1]s if that is meant", name)
		}
		given = slices.Delete(given, i, i+1)
	}
	p := &plan{files: contents.Files, sameSources: slices.Equal(old.Sources, wanted.Sources)}
	p.next = &inventory.Inventory{Board: old.Board, Parts: old.Parts, Sources: wanted.Sources, Files: map[string]inventory.Content{}, Boot: survey.Boot}
	if old.Boot == survey.Boot {
		p.next.Waiting = old.Waiting
	}
	for _, part := range slices.Sorted(maps.Keys(wanted.Parts)) {
		if wanted.Parts[part] != old.Parts[part] {
			p.flash = append(p.flash, part)
		}
	}
	// Another kernel's modules would not load, and with no key nobody could come back.
	kept := func(name string) bool {
		return isModule(name) && slices.Contains(p.flash, image.KernelPart) || name == adb.KeysFile && p.files[name] == nil
	}

	present := map[string]syncwire.File{}
	for _, f := range survey.Files {
		present[f.Path] = f
	}
	for _, name := range p.files.Paths() {
		n, was := p.files[name], old.Files[name]
		have := present[name]
		sameContent := n.Type() == syscall.S_IFDIR || was.Sum == wanted.Files[name].Sum && was.Time == have.Time
		have.Size, have.Time = 0, 0
		switch {
		case kept(name):
		case sameContent && have == describe(name, n):
			p.next.Files[name] = was
		default:
			p.put = append(p.put, name)
			// Whole seconds are what every file system keeps. The time must differ from the last.
			p.next.Files[name] = inventory.Content{Sum: wanted.Files[name].Sum, Time: max(now.Unix(), was.Time/1e9+1) * 1e9}
		}
	}
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(old.Files))) {
		if _, there := present[name]; kept(name) {
			p.next.Files[name] = old.Files[name]
		} else if there && p.files[name] == nil && !p.belowLink(name) {
			p.remove = append(p.remove, name)
		}
	}
	return p, nil
}

// belowLink reports whether a folder above name has become something else. Its
// content has then gone with it, and the name may lead to another file.
func (p *plan) belowLink(name string) bool {
	for dir := path.Dir(name); dir != "/"; dir = path.Dir(dir) {
		if n := p.files[dir]; n != nil && n.Type() != syscall.S_IFDIR {
			return true
		}
	}
	return false
}

func describe(name string, n *fstree.Node) syncwire.File {
	f := syncwire.File{Path: name, Mode: n.Mode, UID: n.UID, GID: n.GID, Label: n.Label}
	if n.Capabilities != 0 {
		f.Capabilities = ext4.CapabilityValue(n.Capabilities)
	}
	return f
}

func (p *plan) changed() []string { return slices.Concat(p.put, p.remove) }

func (p *plan) changesPolicy() bool { return slices.ContainsFunc(p.changed(), isPolicyFile) }

func isPolicyFile(name string) bool {
	return name == "/sepolicy" || strings.Contains(name, "/etc/selinux/")
}

func isContextFile(name string) bool {
	return slices.ContainsFunc([]string{"file_contexts", "property_contexts", "seapp_contexts", "mac_permissions.xml"},
		func(kind string) bool { return strings.HasSuffix(name, kind) })
}

func isModule(name string) bool { return strings.Contains(name, "/lib/modules/") }

// labelFiles gives the files the labels that a build would, from their own file_contexts.
func labelFiles(files fstree.Tree) error {
	// The policy's loader wants a tree on disk, and what it looks at is small.
	small := fstree.New()
	for name, n := range files {
		if n.Type() == syscall.S_IFDIR || strings.Contains(path.Base(name), "file_contexts") || name == "/system/build.prop" {
			small[name] = n
		}
	}
	dir, err := os.MkdirTemp("", "seinit-sync-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	dir = filepath.Join(dir, "root")
	if err := small.Export(dir); err != nil {
		return err
	}
	root, err := tree.Open(dir)
	if err != nil {
		return err
	}
	contexts, problems := label.Load(root)
	if err := files.Label(contexts); err != nil {
		return errors.Join(problems.Err(), err)
	}
	return nil
}
