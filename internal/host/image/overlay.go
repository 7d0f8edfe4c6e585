package image

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/litter"
	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// The names at the top of an overlay that are not copied as they stand.
const (
	policyFolder  = "sepolicy"
	ramdiskFolder = "ramdisk"
	fsConfigFile  = "fs_config"
)

const (
	systemID = 1000
	shellGID = 2000
)

func hasFolder(o board.Overlay, name string) bool {
	info, err := fs.Stat(o.FS, name)
	return err == nil && info.IsDir()
}

func readOverlay(o board.Overlay) (fstree.Tree, error) {
	files, err := fstree.ReadAll(o.FS, o.Dir, func(name string) bool { return litter.Is(path.Base(name)) })
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("%s: %w", filepath.Join(o.Name, pathErr.Path), pathErr.Err)
	}
	for name, n := range files {
		n.Origin = filepath.Join(o.Name, name)
	}
	return files, err
}

// readOverlays reads the overlays, and learns from them what parts may ask.
func (b *builder) readOverlays(context.Context) error {
	for _, o := range b.Layers {
		files, err := readOverlay(o)
		if err != nil {
			return err
		}
		b.overlays = append(b.overlays, files)
		for name, n := range files {
			if b.Learn("file", name); usesBionic(name, n) {
				b.Facts = append(b.Facts, "bionic")
			}
		}
		eachText(files, ".prop", func(file, text string) {
			lines, _ := propfile.Parse(file, text) // seinit check reports their faults
			for _, l := range lines {
				b.Learn("property", l.Name, l.Name+"="+l.Value)
			}
		})
		for _, st := range rcStatements(files) {
			if len(st.Words) > 1 && (st.Words[0] == "service" || st.Words[0] == "socket") {
				b.Learn(st.Words[0], st.Words[1])
			}
		}
	}
	return nil
}

func (b *builder) addOverlays(context.Context) error {
	if b.board.Network != "" {
		n := fstree.File(0o644, []byte(b.board.Network+"\n"))
		if err := b.root.Put(netconf.BoardFile, n); err != nil {
			return err
		}
	}
	for i, o := range b.Layers {
		if err := merge(b.root, b.overlays[i], o); err != nil {
			return err
		}
	}
	return nil
}

func copyOverlay(t fstree.Tree, o board.Overlay) error {
	files, err := readOverlay(o)
	if err != nil {
		return err
	}
	return merge(t, files, o)
}

// merge copies the files of o over t, but for those that are not meant for the device as they stand.
func merge(t, files fstree.Tree, o board.Overlay) error {
	skip := []string{fsConfigFile, ramdiskFolder}
	if hasFolder(o, policyFolder) { // a file of this name is a monolithic policy
		skip = append(skip, policyFolder)
	}
	for _, name := range files.Paths()[1:] {
		if top, _, _ := strings.Cut(name[1:], "/"); slices.Contains(skip, top) {
			continue
		}
		n := files[name]
		placed, err := t.Add(name, n)
		if err != nil {
			return fmt.Errorf("%s: %w", n.Origin, err)
		}
		if n.Type() == syscall.S_IFREG && isProgramPath(placed) {
			n.Mode, n.GID = syscall.S_IFREG|0o755, shellGID
		}
	}
	return nil
}

// As in Android, the place makes a program: archives lose the mode.
func isProgramPath(name string) bool {
	return !strings.HasPrefix(name, "/data/") && (strings.Contains(name, "/bin/") || strings.Contains(name, "/xbin/"))
}

// fillRamdisk takes init and the fstab from the finished tree, so that an
// overlay that replaces one replaces both copies.
func (b *builder) fillRamdisk(context.Context) error {
	fstab := fstabPath(b.board)
	for to, from := range map[string]string{"/init": "/init", release.Marker: release.Marker, "/" + path.Base(fstab): fstab} {
		n := b.root.Lookup(from)
		if n == nil || n.Type() != syscall.S_IFREG {
			return fmt.Errorf("board %s: the image has no file %s, which the ramdisk needs", b.board.Name, from)
		}
		if err := b.ramdisk.Put(to, n.Copy()); err != nil {
			return err
		}
	}
	if err := b.ramdisk.Put("/system/etc/ramdisk/build.prop", fstree.File(0o644, []byte(b.buildType()))); err != nil {
		return err
	}
	for _, o := range b.Layers {
		if !hasFolder(o, ramdiskFolder) {
			continue
		}
		sub, err := o.Sub(ramdiskFolder)
		if err == nil {
			err = copyOverlay(b.ramdisk, sub)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
