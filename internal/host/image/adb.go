package image

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/rootfs"
)

// gadgetModule brings along all that adb over USB needs but the controller's driver.
const gadgetModule = "usb_f_fs"

func (b *builder) hasADB() bool { return len(b.ADBKeys) > 0 || b.forSync }

// addADB comes before the modules, and before the overlays, which may replace its files.
func (b *builder) addADB(context.Context) error {
	if !b.hasADB() {
		return nil
	}
	programs, variant := []string{"adbd", "remount"}, "parts/adb/debug"
	if b.Release {
		programs, variant = programs[:1], "parts/adb/release"
	}
	for _, name := range programs {
		if err := b.addGuestProgram(name); err != nil {
			return err
		}
	}
	for _, name := range []string{"parts/adb/overlay", variant} {
		files, err := board.Overlay{Name: "rootfs", FS: rootfs.FS}.Sub(name)
		if err == nil {
			err = copyOverlay(b.root, files)
		}
		if err != nil {
			return err
		}
	}
	if b.signer != nil { // the script that refuses
		refusal, err := rootfs.FS.ReadFile("parts/remount/refusal/system/bin/remount")
		if err := errors.Join(err, b.addProgram("remount", fstree.File(0o755, refusal))); err != nil {
			return err
		}
	}
	b.root["/config"] = fstree.Dir(0o555)
	return b.addGadgetModules()
}

// addGadgetModules has init load them, since no device asks for them.
func (b *builder) addGadgetModules() error {
	files, err := b.kernel.Modules([]string{gadgetModule}, false)
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(files["modules.dep"])) {
		module, needs, _ := strings.Cut(line, ":")
		if module != gadgetModule+".ko" {
			continue
		}
		b.board.Kernel.VendorModules = append(slices.Clone(b.board.Kernel.VendorModules), gadgetModule)
		text := "# The drivers of adbd-usb.rc.\non property:service.adb.usb.controller=*\n"
		for _, name := range slices.Backward(append([]string{module}, strings.Fields(needs)...)) {
			text += "    insmod /vendor/lib/modules/" + name + "\n"
		}
		_, err = b.root.Add("/system/etc/init/adbd-modules.rc", fstree.File(0o644, []byte(text)))
	}
	return err
}

// addADBKeys adds to those that an overlay or an Android tree has brought.
func (b *builder) addADBKeys(context.Context) error {
	if len(b.ADBKeys) == 0 {
		return nil
	}
	brought, err := b.text(adb.KeysFile)
	if err != nil {
		return err
	}
	var lines []string
	for _, line := range source.Lines(adb.KeysFile, brought) {
		lines = append(lines, line)
	}
	for _, file := range b.ADBKeys {
		text, err := source.ReadFile(file)
		keys, faults := adb.ParseKeys(file, text)
		if err != nil {
			faults = err
		}
		if faults != nil {
			return fmt.Errorf("--adb-key: %w", faults)
		}
		for _, key := range keys {
			if !slices.Contains(lines, key.String()) {
				lines = append(lines, key.String())
			}
		}
	}
	b.root[adb.KeysFile] = fstree.File(0o644, []byte(strings.Join(lines, "\n")+"\n"))
	return nil
}
