package image

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/litter"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/rootfs"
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

func openOverlays(b *board.Board, dirs []string) ([]board.Overlay, error) {
	overlays := slices.Clone(b.Overlays)
	for _, dir := range dirs {
		if info, err := os.Stat(dir); err != nil {
			return nil, fmt.Errorf("overlay: %w", err)
		} else if !info.IsDir() {
			return nil, fmt.Errorf("overlay %s is not a folder", dir)
		}
		abs, err := filepath.Abs(dir)
		if err != nil {
			return nil, err
		}
		overlays = append(overlays, board.Overlay{Name: dir, FS: os.DirFS(abs), Dir: abs})
	}
	return overlays, nil
}

func hasFolder(o board.Overlay, name string) bool {
	info, err := fs.Stat(o.FS, name)
	return err == nil && info.IsDir()
}

// addBase adds rootfs/base, and the empty folders and symlinks that an
// embedded tree cannot hold.
func (b *builder) addBase(context.Context) error {
	for _, dir := range strings.Fields("dev proc sys mnt tmp second_stage_resources system vendor odm product metadata cache data") {
		b.root["/"+dir] = fstree.Dir(0o755)
	}
	b.root["/data"] = &fstree.Node{Mode: syscall.S_IFDIR | 0o771, UID: systemID, GID: systemID}
	b.root[binDir] = &fstree.Node{Mode: syscall.S_IFDIR | 0o755, GID: shellGID}
	b.root[libDir] = fstree.Dir(0o755)
	// Debian's programs look for their loader and libraries in /lib.
	for link, target := range map[string]string{"/init": binDir + "/init", "/bin": binDir, "/etc": "/system/etc", "/lib": libDir} {
		b.root[link] = fstree.Symlink(target)
	}
	for _, p := range b.board.Partitions {
		if p.Mount != "" {
			if _, err := b.root.Add(path.Join(p.Mount, "lost+found"), fstree.Dir(0o700)); err != nil {
				return fmt.Errorf("partition %s: %w", p.Name, err)
			}
		}
	}
	for _, dir := range append([]string{"base"}, strings.Fields("parts/apps/overlay parts/auditd/overlay parts/logd/overlay parts/netcfg/overlay parts/rcu/overlay parts/sntpd/overlay parts/watchdogd/overlay")...) {
		files, err := board.Overlay{Name: "rootfs", FS: rootfs.FS}.Sub(dir)
		if err == nil {
			err = copyOverlay(b.root, files)
		}
		if err != nil {
			return err
		}
	}
	if !b.Release {
		return nil
	}
	// Then not even a partition that is built elsewhere can bring back the root console.
	b.root.Remove("/system/etc/init/hw/init.console.1.rc")
	return nil
}

func (b *builder) addOverlays(context.Context) error {
	for _, o := range b.overlays {
		skip := []string{fsConfigFile, ramdiskFolder}
		// A file of this name is a monolithic policy, and is copied.
		if hasFolder(o, policyFolder) {
			skip = append(skip, policyFolder)
		}
		if err := copyOverlay(b.root, o, skip...); err != nil {
			return err
		}
	}
	// Last, since it may name the files and users of any overlay.
	return b.applyFSConfigs()
}

func copyOverlay(t fstree.Tree, o board.Overlay, skip ...string) error {
	return fs.WalkDir(o.FS, ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && (slices.Contains(skip, name) || name != "." && litter.Is(d.Name())) {
			if d.IsDir() {
				return fs.SkipDir
			}
			return nil
		}
		origin := filepath.Join(o.Name, name)
		if err == nil && name != "." {
			err = copyNode(t, o, name, origin)
		}
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		if err != nil {
			return fmt.Errorf("%s: %w", origin, err)
		}
		return nil
	})
}

func copyNode(t fstree.Tree, o board.Overlay, name, origin string) error {
	n, err := fstree.Read(o.FS, o.Dir, name)
	if err != nil {
		return err
	}
	n.Origin = origin
	placed, err := t.Add(name, n)
	if err != nil {
		return err
	}
	// As in Android, the place makes a program: archives lose the mode.
	if n.Type() == syscall.S_IFREG && !strings.HasPrefix(placed, "/data/") &&
		(strings.Contains(placed, "/bin/") || strings.Contains(placed, "/xbin/")) {
		n.Mode, n.GID = syscall.S_IFREG|0o755, shellGID
	}
	return nil
}

func (b *builder) buildType() string {
	if b.Release {
		return "ro.build.type=user\nro.debuggable=0\n"
	}
	return "ro.build.type=userdebug\nro.debuggable=1\n"
}

// stampBuildType has the last word in /system/build.prop, so that an overlay
// may replace that file and --release still decides.
func (b *builder) stampBuildType(context.Context) error {
	const name = "/system/build.prop"
	old := b.root[name]
	if old == nil || old.Type() != syscall.S_IFREG {
		return fmt.Errorf("%s must be a file", name)
	}
	data, err := old.Bytes()
	if err != nil {
		return err
	}
	text, err := source.Decode(old.Origin, data)
	if err != nil {
		return err
	}
	stamped := fstree.File(old.Mode&0o7777, []byte(text+b.buildType()))
	stamped.UID, stamped.GID, stamped.Origin = old.UID, old.GID, old.Origin
	b.root[name] = stamped
	return nil
}

// fillRamdisk takes init and the fstab from the finished tree, so that an
// overlay that replaces one replaces both copies.
func (b *builder) fillRamdisk(context.Context) error {
	fstab := "fstab." + b.board.Hardware
	for to, from := range map[string]string{"/init": "/init", release.Marker: release.Marker, "/" + fstab: "/vendor/etc/" + fstab} {
		resolved, err := b.root.Resolve(from)
		if n := b.root[resolved]; err != nil || n == nil || n.Type() != syscall.S_IFREG {
			return fmt.Errorf("board %s: the image has no file %s, which the ramdisk needs", b.board.Name, from)
		}
		if _, err := b.ramdisk.Add(to, b.root[resolved].Copy()); err != nil {
			return err
		}
	}
	if _, err := b.ramdisk.Add("/system/etc/ramdisk/build.prop", fstree.File(0o644, []byte(b.buildType()))); err != nil {
		return err
	}
	for _, o := range b.overlays {
		if !hasFolder(o, ramdiskFolder) {
			continue
		}
		sub, err := o.Sub(ramdiskFolder)
		if err != nil {
			return err
		}
		if err := copyOverlay(b.ramdisk, sub); err != nil {
			return err
		}
	}
	return nil
}
