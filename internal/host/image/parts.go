package image

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/part"
	"github.com/seinit/seinit/rootfs"
)

func builtin(dir string) board.Overlay {
	files, _ := fs.Sub(rootfs.FS, dir) // fails only for a malformed name
	return board.Overlay{Name: "rootfs/" + dir, FS: files}
}

func partOverlays(parts []part.Part) (overlays []board.Overlay) {
	for _, p := range parts {
		if p.Overlay != "" {
			overlays = append(overlays, builtin(path.Join(p.Dir, p.Overlay)))
		}
	}
	return overlays
}

// addBase adds rootfs/base, and the empty folders and symlinks that an
// embedded tree cannot hold.
func (b *builder) addBase(context.Context) error {
	for _, dir := range strings.Fields("dev proc sys mnt tmp second_stage_resources system vendor odm product metadata cache data") {
		b.Root["/"+dir] = fstree.Dir(0o755)
	}
	b.Root["/data"] = &fstree.Node{Mode: syscall.S_IFDIR | 0o771, UID: fstree.SystemID, GID: fstree.SystemID}
	b.Root[binDir] = &fstree.Node{Mode: syscall.S_IFDIR | 0o755, GID: fstree.ShellID}
	b.Root[libDir] = fstree.Dir(0o755)
	// Debian's programs look for their loader and libraries in /lib.
	for link, target := range map[string]string{"/init": binDir + "/init", "/bin": binDir, "/etc": "/system/etc", "/lib": libDir} {
		b.Root[link] = fstree.Symlink(target)
	}
	for _, p := range b.board.Partitions {
		if p.Mount != "" {
			if err := b.Root.Put(path.Join(p.Mount, "lost+found"), fstree.Dir(0o700)); err != nil {
				return fmt.Errorf("partition %s: %w", p.Name, err)
			}
		}
	}
	return copyOverlay(b.Root, builtin("base"))
}

// addPartFiles adds each part's own files.
func (b *builder) addPartFiles(context.Context) error {
	nodes := fstree.Tree{}
	for _, p := range part.Select(b.Facts) {
		for name, mode := range p.Folders {
			nodes[name] = fstree.Dir(mode)
		}
		for name, target := range p.Links {
			nodes[name] = cmp.Or(nodes[name], fstree.Symlink(target))
		}
		for _, name := range p.Remove {
			b.Root.Remove(name)
		}
	}
	errs := []error{b.Root.PutAll(nodes)}
	for _, o := range partOverlays(part.Select(b.Facts)) {
		errs = append(errs, copyOverlay(b.Root, o))
	}
	return errors.Join(errs...)
}

// addPartPrograms adds what the parts and the board take from seinit's programs and from Debian's packages.
func (b *builder) addPartPrograms(context.Context) error {
	var errs []error
	add := func(name string, n *fstree.Node, err error) {
		errs = append(errs, cmp.Or(err, b.Root.Put(path.Join(binDir, name), fstree.Program(n))))
	}
	parts := part.Select(b.Facts)
	for _, p := range parts {
		for _, name := range p.Programs {
			n, err := b.guestProgram(name)
			add(name, n, err)
		}
	}
	for _, name := range b.Instruments {
		n, err := b.guestProgram("instrument")
		add(name, n, err)
	}
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	for _, p := range parts {
		for _, f := range p.Files {
			errs = append(errs, addFromPackage(b.Root, b.packages, f))
		}
		for program, names := range p.Commands {
			for _, name := range names {
				add(name, fstree.Symlink(program), nil)
			}
		}
		for program, names := range p.Copies {
			for _, name := range names {
				add(name, b.Root[path.Join(binDir, program)].Copy(), nil)
			}
		}
	}
	for _, f := range b.board.Programs {
		n, err := f.Node(b.packages)
		add(path.Base(f.Path), n, err)
	}
	return cmp.Or(errs...)
}

func addFromPackage(root fstree.Tree, packages *debian.Set, f part.File) error {
	for _, pattern := range f.From {
		names, err := packages.Glob(f.Package, pattern)
		if err != nil {
			return err
		}
		for _, name := range names {
			source, err := packages.Find(f.Package, name)
			if err != nil {
				return err
			}
			to := cmp.Or(f.To, "/usr/"+strings.TrimPrefix(name, "usr/"))
			if strings.HasSuffix(to, "/") {
				to += path.Base(name)
			}
			if info, statErr := os.Stat(source); statErr == nil && info.IsDir() {
				err = addFolder(root, to, source, f)
			} else if path.Dir(to) == binDir {
				err = root.Put(to, fstree.Program(fstree.HostFile(0, source)))
			} else {
				err = root.Put(to, fstree.HostFile(0o644, source))
			}
			if err == nil && f.Applets {
				err = linkApplets(root, to, f.Except)
			}
			if err != nil {
				return fmt.Errorf("package %s: %w", f.Package, err)
			}
		}
	}
	return nil
}

func addFolder(root fstree.Tree, to, source string, f part.File) error {
	files, err := fstree.ReadAll(os.DirFS(source), source, func(name string) bool { return slices.Contains(f.Except, name) })
	if err != nil {
		return err
	}
	var joined []byte
	for _, name := range files.Paths() {
		n := files[name]
		if n.Type() == syscall.S_IFREG {
			n = fstree.HostFile(0o644, source+name) // by which the bill of materials knows its package
		}
		if !f.Join {
			err = root.Put(to+name, n)
		} else if n.Type() == syscall.S_IFREG {
			var data []byte
			data, err = n.Bytes()
			joined = append(append(joined, bytes.TrimSpace(data)...), '\n')
		}
		if err != nil {
			return err
		}
	}
	if f.Join {
		return root.Put(to, fstree.File(0o644, joined))
	}
	return nil
}

// linkApplets reads the sorted list of names that busybox searches, since a
// program for another architecture cannot be asked.
func linkApplets(root fstree.Tree, program string, except []string) error {
	data, err := root[program].Bytes()
	start := bytes.Index(data, []byte("[\x00[[\x00"))
	if err != nil || start < 0 {
		return cmp.Or(err, fmt.Errorf("cannot find the list of commands in %s", program))
	}
	last := ""
	for word := range bytes.SplitSeq(data[start:], []byte{0}) {
		if string(word) <= last || bytes.ContainsAny(word, "/ ") {
			break
		}
		last = string(word)
		if name := path.Join(path.Dir(program), last); root[name] == nil && !slices.Contains(except, last) {
			err = errors.Join(err, root.Put(name, fstree.Program(fstree.Symlink(path.Base(program)))))
		}
	}
	return err
}
