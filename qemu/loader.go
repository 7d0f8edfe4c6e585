package qemu

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	imagedisk "github.com/seinit/seinit/internal/host/image/disk"

	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

// ownLoader returns the card's U-Boot if the machine boots through it. A privileged one
// does not, since the kernel would take its device tree from the card, and not from us.
func ownLoader(img *image.Image, opts Options) *imagedisk.OwnLoader {
	if opts.Privileged {
		return nil
	}
	return img.OwnLoader
}

func (d *disk) loaderTree() string { return filepath.Join(d.dir, "loader.dtb") }

// tellLoader gives our kernel arguments to the card's own U-Boot, in the machine's copy of its device tree.
func (d *disk) tellLoader(img *image.Image, opts Options) error {
	if _, twoSlots := img.Partition(slots.Partition); twoSlots && opts.Privileged && img.OwnLoader != nil {
		return fmt.Errorf("with two slots, board %s boots through its own loader, which leaves no way for privileged commands", img.Board.Name)
	}
	l := ownLoader(img, opts)
	if l == nil {
		return nil
	}
	edited := func(file string) ([]byte, error) {
		data, err := os.ReadFile(file)
		if err != nil {
			return nil, err
		}
		return uboot.EditTrees(data, uboot.Emulated(hostArguments(img, opts)))
	}
	if l.Program != "" {
		tree, err := edited(img.DeviceTree)
		return errors.Join(err, os.WriteFile(d.loaderTree(), tree, 0o644))
	}
	files, err := d.open()
	for offset, stage := range l.Stages {
		if err != nil {
			break
		}
		var data []byte
		if data, err = edited(stage); err == nil {
			_, err = files.WriteAt(data, offset)
		} else if errors.Is(err, uboot.ErrNoTree) { // an earlier stage
			err = nil
		}
	}
	return errors.Join(err, files.Close())
}
