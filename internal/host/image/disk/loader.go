package disk

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rsa"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/klauspost/compress/gzip"
	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

// The folders of the extras. An overlay's bootfs/ joins the last.
const bootFolder, loaderFolder, fatFolder = "/boot", "/loaders", "/bootfs"

func loaderPath(l board.Loader) string { return fmt.Sprint(loaderFolder, "/", l.Offset) }

// TreePath returns the place of one of the kernel's device trees among the extras.
func TreePath(name string) string { return path.Join(bootFolder, uboot.TreeFolder, name) }

// addLoaders adds to the extras the board's loaders and firmware, and the kernel if those read it.
func (d *Disk) addLoaders(ctx context.Context) error {
	var errs []error
	add := func(name string, f board.File) {
		n, err := f.Node(d.content.Packages)
		errs = append(errs, cmp.Or(err, d.content.Extras.Put(name, n)))
	}
	for _, l := range d.board.Loaders {
		if d.content.Extras[loaderPath(l)] != nil {
			return fmt.Errorf("board %s has two loaders at offset %d", d.board.Name, l.Offset)
		}
		add(loaderPath(l), l.File)
	}
	own := d.content.Root.Cut(fatFolder)
	if delete(d.content.Root, fatFolder); d.board.HasFAT() {
		for _, f := range d.board.BootFS {
			add(path.Join(fatFolder, f.Base()), f.File)
		}
		// The firmware picks one, and hands it to U-Boot.
		for _, name := range d.board.Kernel.DeviceTrees {
			errs = append(errs, d.content.Extras.Put(path.Join(fatFolder, path.Base(name)), d.content.Extras[TreePath(name)].Copy()))
		}
		for _, name := range own.Paths() {
			n := own[name]
			if path.Ext(name) == ".txt" && n.Type() == syscall.S_IFREG {
				text, err := own.Text(name)
				n, errs = n.With([]byte(text)), append(errs, err)
			}
			errs = append(errs, d.content.Extras.Put(path.Join(fatFolder, name), n))
		}
	}
	if d.board.HasBoot() || d.usesFIT() {
		n, err := fstree.HostFile(0o644, d.content.Kernel.Image), error(nil)
		if d.board.UBoot.Gzip {
			n, err = compressed(ctx, d.cache, n)
		}
		errs = append(errs, cmp.Or(err, d.content.Extras.Put(bootFolder+uboot.KernelFile, n)))
	}
	if err := errors.Join(errs...); err != nil || !d.board.HasBoot() || d.board.UBoot.AsIs {
		return err
	}
	return d.examineLoader()
}

// compressed returns a kernel in gzip's format, which it may have already.
func compressed(ctx context.Context, c cache.Cache, kernel *fstree.Node) (*fstree.Node, error) {
	sum, err := kernel.Sum()
	if err != nil {
		return nil, err
	}
	dir, err := c.Get(ctx, fmt.Sprintf("gzip-%.16x", sum), func(dir string) error {
		data, err := kernel.Bytes()
		if err == nil && !uboot.IsGzip(data) {
			var out bytes.Buffer
			packer := gzip.NewWriter(&out)
			_, err = packer.Write(data)
			err = errors.Join(err, packer.Close())
			data = out.Bytes()
		}
		return errors.Join(err, os.WriteFile(filepath.Join(dir, "kernel"), data, 0o644))
	})
	return fstree.HostFile(0o644, filepath.Join(dir, "kernel")), err
}

func (d *Disk) examineLoader() error {
	hasFiles, canVerify := false, false
	for _, name := range d.content.Extras.Paths() {
		if dir := path.Dir(name); dir != loaderFolder && dir != fatFolder || d.content.Extras[name].Type() != syscall.S_IFREG {
			continue
		}
		data, err := d.content.Extras[name].Bytes()
		if err != nil {
			return err
		}
		if _, err := uboot.EditTrees(data, func(*dt.Node) error { return nil }); err == nil {
			d.loaderTrees = append(d.loaderTrees, name)
		}
		hasFiles, canVerify = true, canVerify || uboot.CanVerify(data)
	}
	d.loaderVerifies = canVerify && d.loaderTrees != nil && d.signer != nil
	switch {
	case d.loaderTrees != nil || !d.Release:
	case hasFiles:
		return fmt.Errorf("board %s: cannot take the prompt from its loader, which is in none of the forms that docs/boards.md lists; "+
			"build the loader without a prompt, and set uboot.as_is = true", d.board.Name)
	default:
		d.Warn("the loader of %s is not on its card, so it keeps any prompt that it has; once it has none, set uboot.as_is = true", d.board.Name)
	}
	return nil
}

// commandsLoader reports whether the card's U-Boot runs only our command. Otherwise it looks for something to boot, as usual.
func (d *Disk) commandsLoader() bool {
	return d.loaderTrees != nil && (d.Release || d.signer != nil)
}

// readSystem returns what the loader is to start.
func (d *writer) readSystem() (s uboot.System, err error) {
	s = uboot.System{Arch: d.board.Arch, Cmdline: d.cmdline, Watchdog: d.board.UBoot.Watchdog}
	for _, name := range d.board.Kernel.DeviceTrees {
		s.Trees = append(s.Trees, uboot.Tree{Name: name, Data: d.content.Extras[TreePath(name)].Data})
	}
	if s.Kernel, err = d.content.Extras[bootFolder+uboot.KernelFile].Bytes(); err == nil {
		s.Ramdisk, err = os.ReadFile(filepath.Join(d.dir, RamdiskFile))
	}
	return s, err
}

// fillBoot returns the files of the boot partition, and the command that starts them.
func (d *writer) fillBoot(name string) (files fstree.Tree, start string, err error) {
	system, err := d.readSystem()
	if err != nil {
		return nil, "", err
	}
	if d.loaderVerifies {
		var fit []byte
		fit, err = system.FITFile(d.signer)
		files, start = fstree.New(), uboot.StartFITFile(d.board.Kernel.DeviceTrees)
		files[uboot.FITFile] = fstree.File(0o644, fit)
	} else {
		files = maps.Clone(d.content.Extras).Cut(bootFolder)
		files[uboot.RamdiskFile] = fstree.File(0o644, system.Ramdisk)
		if d.AB || d.commandsLoader() {
			start, err = system.StartFiles()
		}
	}
	if d.AB {
		// An update changes the checksums, and leaves the loader as it is.
		files[uboot.ScriptFile] = fstree.File(0o644, uboot.Script(start))
		if !d.loaderVerifies {
			start = uboot.RunScript()
		}
		return files, uboot.TwoSlots(start), err
	}
	if !d.loaderVerifies {
		err = errors.Join(err, files.Put("/extlinux/extlinux.conf", fstree.File(0o644, extlinux(system))))
	}
	return files, uboot.OneSlot(name, start), err
}

func extlinux(s uboot.System) []byte {
	lines := []string{"default seinit", "", "label seinit", "\tkernel " + uboot.KernelFile, "\tinitrd " + uboot.RamdiskFile}
	if len(s.Trees) > 0 {
		lines = append(lines, "\tfdtdir "+uboot.TreeFolder)
	}
	return []byte(strings.Join(append(lines, "\tappend "+s.Cmdline), "\n") + "\n")
}

// commandLoader puts a Control in the card's U-Boot, if it needs one. first is the UUID of the card's first partition.
func (d *writer) commandLoader(start, first string) error {
	u := d.board.UBoot
	control := uboot.Control{Command: uboot.AsUsual(u.Setup), Prompt: !d.Release}
	if d.commandsLoader() {
		control.Command = uboot.OnCard(u, first, start)
	} else if u.Setup == "" {
		return nil
	}
	if d.loaderVerifies {
		control.Key = d.signer.Public().(*rsa.PublicKey)
	}
	for _, name := range d.loaderTrees {
		data, err := d.files[name].Bytes()
		if err == nil {
			data, err = uboot.EditTrees(data, control.Add)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", d.files.Origin(name), err)
		}
		d.files[name] = d.files[name].With(data)
	}
	return nil
}
