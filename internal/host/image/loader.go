package image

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

// The folders of a builder's extras. An overlay's bootfs/ joins the last.
const bootFolder, loaderFolder, fatFolder = "/boot", "/loaders", "/bootfs"

func loaderPath(l board.Loader) string { return fmt.Sprint(loaderFolder, "/", l.Offset) }

// A boardLoader is what can be done with the U-Boot on a board's card.
type boardLoader struct {
	// trees are the extras that hold its device trees, by which it is given its command.
	trees []string
	// verifies says that it starts only what the image's key has signed.
	verifies bool
}

// gatherExtras collects what goes on the disk, or to QEMU, outside the root tree.
func (b *builder) gatherExtras(ctx context.Context) error {
	var errs []error
	add := func(name string, f board.File) {
		n, err := b.boardFile(f)
		errs = append(errs, cmp.Or(err, b.extras.Put(name, n)))
	}
	for _, l := range b.board.Loaders {
		if b.extras[loaderPath(l)] != nil {
			return fmt.Errorf("board %s has two loaders at offset %d", b.board.Name, l.Offset)
		}
		add(loaderPath(l), l.File)
	}
	own := b.root.Cut(fatFolder)
	if delete(b.root, fatFolder); b.board.HasFAT() {
		for _, f := range b.board.BootFS {
			add(path.Join(fatFolder, f.Base()), f.File)
		}
		// The firmware picks one, and hands it to U-Boot.
		for _, name := range b.board.Kernel.DeviceTrees {
			errs = append(errs, b.extras.Put(path.Join(fatFolder, path.Base(name)), b.extras[deviceTreePath(name)].Copy()))
		}
		for _, name := range own.Paths() {
			n := own[name]
			if path.Ext(name) == ".txt" && n.Type() == syscall.S_IFREG {
				text, err := own.Text(name)
				n, errs = n.With([]byte(text)), append(errs, err)
			}
			errs = append(errs, b.extras.Put(path.Join(fatFolder, name), n))
		}
	}
	if b.board.HasBoot() || b.usesFIT() {
		n, err := fstree.HostFile(0o644, b.kernel.Image), error(nil)
		if b.board.UBoot.Gzip {
			n, err = compressed(ctx, b.cache, n)
		}
		errs = append(errs, cmp.Or(err, b.extras.Put(bootFolder+uboot.KernelFile, n)))
	}
	if err := errors.Join(errs...); err != nil || !b.board.HasBoot() || b.board.UBoot.AsIs {
		return err
	}
	return b.examineLoader()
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

func (b *builder) examineLoader() error {
	hasFiles, canVerify := false, false
	for _, name := range b.extras.Paths() {
		if dir := path.Dir(name); dir != loaderFolder && dir != fatFolder || b.extras[name].Type() != syscall.S_IFREG {
			continue
		}
		data, err := b.extras[name].Bytes()
		if err != nil {
			return err
		}
		if _, err := uboot.EditTrees(data, func(*dt.Node) error { return nil }); err == nil {
			b.loader.trees = append(b.loader.trees, name)
		}
		hasFiles, canVerify = true, canVerify || uboot.CanVerify(data)
	}
	b.loader.verifies = canVerify && b.loader.trees != nil && b.signer != nil
	switch {
	case b.loader.trees != nil || !b.Release:
	case hasFiles:
		return fmt.Errorf("board %s: cannot take the prompt from its loader, which is in none of the forms that docs/boards.md lists; "+
			"build the loader without a prompt, and set uboot.as_is = true", b.board.Name)
	default:
		b.warn("the loader of %s is not on its card, so it keeps any prompt that it has; once it has none, set uboot.as_is = true", b.board.Name)
	}
	return nil
}

// commandsLoader reports whether the card's U-Boot runs only our command. Otherwise it looks for something to boot, as usual.
func (b *builder) commandsLoader() bool {
	return b.loader.trees != nil && (b.Release || b.signer != nil)
}

// standInControl returns what the U-Boot of QEMU's virt machine is told, or nil if it is not used or is left to itself.
func (b *builder) standInControl() *uboot.Control {
	c := &uboot.Control{Console: b.emulatedConsole}
	switch {
	case b.usesFIT() && b.AB:
		c.Command = uboot.OnVirtio(uboot.TwoSlots(uboot.StartFITPartition()))
	case b.usesFIT():
		c.Command = uboot.OnVirtio(uboot.OneSlot(uboot.BootPartition, uboot.StartFITPartition()))
	case !b.AB || b.board.QEMU.Firmware.Path == "":
		return nil
	case b.loader.verifies:
		// This U-Boot would leave the ramdisk where a 32-bit kernel unpacks itself.
		c.Command = "setenv initrd_high; " + uboot.OnVirtio(uboot.TwoSlots(uboot.StartFITFile(b.board.Kernel.DeviceTrees)))
	default:
		c.Command = uboot.FindScript()
		return c
	}
	c.Key = b.signer.Public().(*rsa.PublicKey)
	return c
}

// readSystem returns what the loader is to start.
func (d *diskWriter) readSystem() (s uboot.System, err error) {
	s = uboot.System{Arch: d.board.Arch, Cmdline: d.cmdline, Watchdog: d.board.UBoot.Watchdog}
	for _, name := range d.board.Kernel.DeviceTrees {
		s.Trees = append(s.Trees, uboot.Tree{Name: name, Data: d.extras[deviceTreePath(name)].Data})
	}
	if s.Kernel, err = d.extras[bootFolder+uboot.KernelFile].Bytes(); err == nil {
		s.Ramdisk, err = os.ReadFile(filepath.Join(d.dir, ramdiskFile))
	}
	return s, err
}

// fillBoot returns the files of the boot partition, and the command that starts them.
func (d *diskWriter) fillBoot(name string) (files fstree.Tree, start string, err error) {
	system, err := d.readSystem()
	if err != nil {
		return nil, "", err
	}
	if d.loader.verifies {
		var fit []byte
		fit, err = system.FITFile(d.signer)
		files, start = fstree.New(), uboot.StartFITFile(d.board.Kernel.DeviceTrees)
		files[uboot.FITFile] = fstree.File(0o644, fit)
	} else {
		files = maps.Clone(d.extras).Cut(bootFolder)
		files[uboot.RamdiskFile] = fstree.File(0o644, system.Ramdisk)
		if d.AB || d.commandsLoader() {
			start, err = system.StartFiles()
		}
	}
	if d.AB {
		// An update changes the checksums, and leaves the loader as it is.
		files[uboot.ScriptFile] = fstree.File(0o644, uboot.Script(start))
		if !d.loader.verifies {
			start = uboot.RunScript()
		}
		return files, uboot.TwoSlots(start), err
	}
	if !d.loader.verifies {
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
func (d *diskWriter) commandLoader(start, first string) error {
	u := d.board.UBoot
	control := uboot.Control{Command: uboot.AsUsual(u.Setup), Prompt: !d.Release}
	if d.commandsLoader() {
		control.Command = uboot.OnCard(u, first, start)
	} else if u.Setup == "" {
		return nil
	}
	if d.loader.verifies {
		control.Key = d.signer.Public().(*rsa.PublicKey)
	}
	for _, name := range d.loader.trees {
		data, err := d.files[name].Bytes()
		if err == nil {
			data, err = uboot.EditTrees(data, control.Add)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", origin(name, d.files[name]), err)
		}
		d.files[name] = d.files[name].With(data)
	}
	return nil
}

// writeEmulatedTree writes the device tree that QEMU is given, if any.
func (d *diskWriter) writeEmulatedTree(ctx context.Context) error {
	file, q := filepath.Join(d.dir, emulatedTree), d.board.QEMU
	if c := d.standInControl(); c != nil {
		firmware, err := d.hostPath(q.Firmware)
		if err != nil {
			return err
		}
		args := []string{"-M", q.Machine, "-smp", fmt.Sprint(q.CPUs), "-m", fmt.Sprint(q.MemoryMiB), "-nodefaults", "-display", "none", "-bios", firmware}
		if q.CPU != "" {
			args = append(args, "-cpu", q.CPU)
		}
		if err := uboot.DumpTree(ctx, d.board.Emulator(), args, file); err != nil {
			return err
		}
		return c.Apply(file, "", false)
	}
	trees := d.board.Kernel.DeviceTrees
	if len(trees) == 0 {
		return nil
	}
	// A loader that QEMU starts in the firmware's place gets the tree that the firmware would give it.
	data, err := cmp.Or(d.files[path.Join(fatFolder, path.Base(trees[0]))], d.extras[deviceTreePath(trees[0])]).Bytes()
	if err == nil {
		data, err = uboot.EditTrees(data, func(root *dt.Node) error { return editForQEMU(d.board, root) })
	}
	return cmp.Or(err, os.WriteFile(file, data, 0o644))
}

// describeLoader says how QEMU can start the card's own U-Boot, if it is to.
func (b *builder) describeLoader(dir string) (l *OwnLoader, err error) {
	q := b.board.QEMU
	if !b.commandsLoader() || q.Loader == "" {
		return nil, nil
	}
	l = &OwnLoader{Stages: map[int64]string{}}
	for _, stage := range b.board.Loaders {
		l.Stages[stage.Offset] = filepath.Join(dir, loaderPath(stage))
	}
	for _, f := range b.board.BootFS {
		if f.Base() == q.Loader {
			l.Program, err = b.hostPath(f.File)
		}
	}
	return l, err
}
