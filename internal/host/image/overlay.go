package image

import (
	"context"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"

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

func hasFolder(o board.Overlay, name string) bool {
	info, err := fs.Stat(o.FS, name)
	return err == nil && info.IsDir()
}

// readOverlays reads the overlays, and learns from them what parts may ask.
func (b *builder) readOverlays(context.Context) error {
	for _, o := range b.Layers {
		files, err := fstree.ReadFolder(o.FS, o.Dir, o.Name)
		if err != nil {
			return err
		}
		b.overlays = append(b.overlays, files)
		for name, n := range files {
			if b.Learn("file", name); usesBionic(name, n) {
				b.Facts = append(b.Facts, "bionic")
			}
		}
		for _, l := range files.Properties() {
			b.Learn("property", l.Name, l.Name+"="+l.Value)
		}
		for _, st := range files.Statements() {
			if len(st.Words) > 1 && (st.Words[0] == "service" || st.Words[0] == "socket") {
				b.Learn(st.Words[0], st.Words[1])
			}
		}
	}
	return nil
}

func (b *builder) addOverlays(context.Context) error {
	for i, o := range b.Layers {
		if err := merge(b.Root, b.overlays[i], o); err != nil {
			return err
		}
	}
	return nil
}

func copyOverlay(t fstree.Tree, o board.Overlay) error {
	files, err := fstree.ReadFolder(o.FS, o.Dir, o.Name)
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
		if n.Type() == syscall.S_IFREG && fstree.IsProgram(placed) {
			fstree.Program(n)
		}
	}
	return nil
}

// fillRamdisk completes the fstab, and takes it and init from the finished tree, so that an
// overlay that replaces one replaces both copies.
func (b *builder) fillRamdisk(context.Context) error {
	if err := b.disk.AddMounts(b.Root); err != nil {
		return err
	}
	fstab := b.board.Fstab()
	for to, from := range map[string]string{"/init": "/init", release.Marker: release.Marker, "/" + path.Base(fstab): fstab} {
		n := b.Root.File(from)
		if n == nil {
			return fmt.Errorf("board %s: the image has no file %s, which the ramdisk needs", b.board.Name, from)
		}
		if err := b.Ramdisk.Put(to, n.Copy()); err != nil {
			return err
		}
	}
	if err := b.Ramdisk.Put("/system/etc/ramdisk/build.prop", fstree.File(0o644, []byte(buildType(b.Release)))); err != nil {
		return err
	}
	for _, o := range b.Layers {
		if !hasFolder(o, ramdiskFolder) {
			continue
		}
		sub, err := o.Sub(ramdiskFolder)
		if err == nil {
			err = copyOverlay(b.Ramdisk, sub)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
